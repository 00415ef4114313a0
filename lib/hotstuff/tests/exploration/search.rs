//! A depth-first search of every state within some bounds.

use std::collections::HashSet;
use std::fmt;

use rota_core::{Digest, memo};
use rota_hotstuff::View;

use crate::adversary::KnownQc;
use crate::cluster::SEATS;
use crate::moves;
use crate::report::Counterexample;
use crate::world::World;

/// The memo holds the outcome of every turn, so it is emptied after this many states to bound memory.
const STATES_PER_MEMO: usize = 200;

/// The most that a schedule may have of each thing.
#[derive(Debug)]
pub struct Bounds {
    /// Rounds take place in the views from 1 to this.
    pub views: u64,
    /// Certified blocks. It takes four to commit two rival blocks.
    pub qcs: usize,
    pub qcs_per_view: usize,
    pub crashes: usize,
    /// Moves that make no certificate.
    pub strays: usize,
    /// Blocks for which a client gets a quorum of tentative replies.
    pub answers: usize,
}

#[derive(Default)]
pub struct Counts {
    /// States in which agreement was checked.
    checked: usize,
    /// Those of them that the search went on from. No two are the same.
    expanded: usize,
    /// This count and the next show that the search gets to where agreement is at stake.
    with_commit: usize,
    with_rivals: usize,
    with_answer: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { checked, expanded, with_commit, with_rivals, with_answer } = self;
        write!(
            f,
            "checked {checked} states ({with_commit} with a commit, {with_rivals} with rival "
        )?;
        write!(
            f,
            "certified blocks, {with_answer} with a tentative answer) and went on from {expanded}"
        )
    }
}

/// Stops at the first breach of agreement.
pub fn search(bounds: &Bounds) -> Result<Counts, Box<Counterexample>> {
    let mut search = Search { bounds, seen: HashSet::new(), counts: Counts::default() };
    // Seat 0 leads view 1, seat 1 view 2, and so on. So the faulty member leads each view in turn,
    // and then none, for which any one of the remaining seats will do.
    for faulty in SEATS.into_iter().take(bounds.views as usize + 1) {
        search.visit(World::new(faulty))?;
    }
    let Counts { with_commit, with_rivals, with_answer, .. } = search.counts;
    assert!(with_commit + with_rivals > 0, "agreement was never at stake");
    assert_eq!(with_answer > 0, bounds.answers > 0, "tentative replies were never at stake");
    Ok(search.counts)
}

struct Search<'a> {
    bounds: &'a Bounds,
    seen: HashSet<Digest>,
    counts: Counts,
}

impl Search<'_> {
    fn visit(&mut self, mut world: World) -> Result<(), Box<Counterexample>> {
        if let Err(commits) = world.check_agreement() {
            return Err(Box::new(Counterexample::new(world, commits)));
        }
        self.count(&world);
        if self.is_out_of_reach(&world)
            || self.is_mirror_image(&world)
            || !self.seen.insert(world.fingerprint())
        {
            return Ok(());
        }
        self.counts.expanded += 1;
        if self.counts.expanded.is_multiple_of(STATES_PER_MEMO) {
            memo::begin();
        }
        for next in moves::successors(&world, self.bounds) {
            self.visit(next).map_err(|found| found.preceded_by(&world))?;
        }
        Ok(())
    }

    /// Whether no conflict can come about within the bounds. An answer saves the QC on its block's child.
    fn is_out_of_reach(&self, world: &World) -> bool {
        let (given, allowed) = (world.answered.len(), self.bounds.answers);
        let needed = qcs_to_conflict(world).saturating_sub(allowed);
        needed.max(usize::from(given == allowed)) > self.qcs_left(world)
    }

    fn qcs_left(&self, world: &World) -> usize {
        let Bounds { views, qcs, qcs_per_view, .. } = *self.bounds;
        let room_in = |view| qcs_per_view.saturating_sub(world.adversary.qcs_in(View(view)));
        let room: usize = (world.view.0..=views).map(room_in).sum();
        room.min(qcs.saturating_sub(world.adversary.certified().count()))
    }

    /// Honest members that lead no view within the bounds are interchangeable. So only those schedules
    /// are searched that bring them in by order of their seats.
    fn is_mirror_image(&self, world: &World) -> bool {
        let spare = world.honest.values().filter(|it| u64::from(it.seat) >= self.bounds.views);
        !spare.map(|member| member.is_untouched()).is_sorted()
    }

    fn count(&mut self, world: &World) {
        let certified = || world.adversary.certified();
        let heights: HashSet<_> = certified().map(|known| known.height.0).collect();
        self.counts.checked += 1;
        self.counts.with_answer += usize::from(!world.answered.is_empty());
        self.counts.with_commit += usize::from(certified().any(|it| !it.commits.is_empty()));
        self.counts.with_rivals += usize::from(heights.len() < certified().count());
    }
}

/// How many more QCs it takes, at least, until two certified blocks of one height each have a
/// certified child. The search gives a schedule up once it cannot get there within its bounds. Code
/// that committed on less would still be caught, on the way there.
fn qcs_to_conflict(world: &World) -> usize {
    let adversary = &world.adversary;
    let parent = |known: &KnownQc| adversary.block(known.qc.block).map(|it| it.justify.block);
    let has_child = |block| adversary.certified().any(|child| parent(child) == Some(block));
    let at_height = |height| {
        let rivals = adversary.certified().filter(|known| known.height == height);
        // A rival that does not exist yet lacks two QCs: its own and its child's.
        let mut lacking: Vec<_> =
            rivals.map(|known| usize::from(!has_child(known.qc.block))).chain([2, 2]).collect();
        lacking.sort();
        lacking[0] + lacking[1]
    };
    adversary.certified().map(|known| at_height(known.height)).min().unwrap_or(4).max(1)
}
