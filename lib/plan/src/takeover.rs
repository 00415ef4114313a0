//! How soon liars that outnumber the tolerance come together, and what domains change about that.
//!
//! Random draws help against an attacker who moves on, and hurt against one who stays: a committee
//! is drawn in every epoch, so sooner or later one holds all of the liars.

use rota_core::{Pool, Quorums};
use statrs::distribution::{Binomial, Discrete, DiscreteCDF, Hypergeometric};

/// The steps in which a capped draw is summed up. They make it an estimate, and a close one for small f.
const STEPS: i32 = 400;

/// The chance that a set of 3f+1, drawn from `nodes` under no cap, has more than f of `liars`.
pub(crate) fn in_a_free_draw(nodes: u64, liars: u64, quorums: Quorums) -> Option<f64> {
    let drawn = Hypergeometric::new(nodes, liars, quorums.size() as u64).ok()?;
    Some(drawn.sf(quorums.faults() as u64))
}

/// The chance that f+1 liars, placed at random, are all in one group of neighbours. Such a group has
/// a first liar, after which the other f lie among the next 3f members.
pub(crate) fn as_neighbours(nodes: u64, quorums: Quorums) -> f64 {
    let (f, others) = (quorums.faults(), nodes as f64 - 1.0);
    let after_one: f64 = (0..f).map(|n| (3 * f - n) as f64 / (others - n as f64)).product();
    (after_one * quorums.witnesses() as f64).min(1.0)
}

/// The chance that the `hostile` largest domains together get more than f seats of a capped draw.
///
/// A draw takes the members in random order, which is as if each came at a random time from 0 to 1.
/// The domains are then independent. The liars win if, when they get their f+1st seat, the others
/// have at most 2f.
pub(crate) fn in_a_capped_draw(domains: &Pool, hostile: usize, quorums: Quorums) -> f64 {
    let (f, sizes) = (quorums.faults(), domains.sizes());
    let (honest, hostile) = sizes.split_at(sizes.len().saturating_sub(hostile));
    // The times grow geometrically, since a large cluster's draw is over early.
    let first = 0.01 / domains.members() as f64;
    let time = |step: f64| first.powf(1.0 - step / f64::from(STEPS));
    let (mut chance, mut before) = (0.0, 0.0);
    for step in (0..=STEPS).map(f64::from) {
        let by_now = seats_by(time(step), hostile, f, f + 1)[f + 1];
        // Summed, since one minus the rest would round a tiny chance away.
        let others = seats_by(time(step - 0.5), honest, f, 2 * f + 1);
        chance += (by_now - before) * others[..=2 * f].iter().sum::<f64>();
        before = by_now;
    }
    chance.clamp(0.0, 1.0)
}

/// The chance of each number of seats that domains of these sizes have by `time`, at most `cap` each.
/// The last entry is for `seats` or more.
fn seats_by(time: f64, sizes: &[usize], cap: usize, seats: usize) -> Vec<f64> {
    let mut chances = vec![0.0; seats + 1];
    chances[0] = 1.0;
    for &size in sizes {
        let come = Binomial::new(time.min(1.0), size as u64).expect("the time is from 0 to 1");
        let mut next = vec![0.0; seats + 1];
        for own in 0..=cap.min(size) {
            let chance = if own < cap { come.pmf(own as u64) } else { come.sf(cap as u64 - 1) };
            for (others, earlier) in chances.iter().enumerate() {
                next[(others + own).min(seats)] += earlier * chance;
            }
        }
        chances = next;
    }
    chances
}
