//! The reconfiguration of the optional modes: who keeps attested storage and the registers, and the
//! resharing of the attestors' key.
//!
//! A Config that wants other attestors names them as *successors*. The sitting attestors deal to
//! those during that epoch, as a committee does to the next, and the epoch state settles which logs
//! count.

use std::collections::BTreeSet;

use rota_core::{
    Attestors, Body, Config, Contact, Digest, Epoch, MobileTerms, PublicKey, Seat, Settings,
    Sharing, within_cap,
};
use rota_threshold::{DealerLog, PublicPolynomial, Resharing, ValidLog};

/// The attempt number that tells the attestors' dealing from the committee's own.
pub const ATTESTORS_ATTEMPT: u8 = u8::MAX;

/// The seat from which `key` deals the attestors' key in this epoch, if it does. The sitting
/// attestors deal; where there are none yet, the successors generate the key themselves.
pub fn dealer_seat(config: &Config, key: PublicKey) -> Option<Seat> {
    let successors = &config.body().carry_over.successors;
    let dealers = config.header().attestors.as_ref().map_or(successors, |sitting| &sitting.members);
    let seat = dealers.iter().position(|dealer| dealer.id.key == key);
    seat.filter(|_| !successors.is_empty()).map(|seat| seat as Seat)
}

/// This epoch's resharing of the attestors' key; `None` unless the Config names successors.
pub fn resharing(config: &Config) -> Option<Resharing> {
    let receivers =
        Some(config.body().carry_over.successors.clone()).filter(|all| !all.is_empty())?;
    let old = config
        .header()
        .attestors
        .as_ref()
        .and_then(|sitting| PublicPolynomial::parse(&sitting.sharing.public));
    Some(Resharing {
        cluster: config.cluster(),
        epoch: config.epoch(),
        attempt: ATTESTORS_ATTEMPT,
        old,
        receivers,
    })
}

/// What the choice of a mode's replicas needs of the next header.
pub(super) struct Next {
    pub epoch: Epoch,
    pub settings: Settings,
    pub has_domains: bool,
}

/// The progress of this epoch's resharing of the attestors' key.
#[derive(Default)]
pub(super) struct Succession {
    /// The dealers whose log has been executed, valid or not.
    dealers: BTreeSet<Seat>,
    logs: Vec<ValidLog>,
    /// The successors' sharing, once a quorum of valid logs is in.
    sharing: Option<Sharing>,
}

impl Succession {
    pub fn awaits(&self, dealer: PublicKey, config: &Config) -> bool {
        self.sharing.is_none()
            && dealer_seat(config, dealer).is_some_and(|seat| !self.dealers.contains(&seat))
    }

    pub fn take_log(&mut self, dealer: PublicKey, log: &DealerLog, config: &Config) {
        let Some((seat, resharing)) = dealer_seat(config, dealer).zip(resharing(config)) else {
            return;
        };
        self.dealers.insert(seat);
        self.logs.extend(
            resharing
                .check(seat, log)
                .inspect_err(|fault| tracing::warn!(seat, "ignoring an attestor's log: {fault}")),
        );
        let dealers = config
            .header()
            .attestors
            .as_ref()
            .map_or(resharing.quorums(), |sitting| sitting.quorums());
        if self.logs.len() >= dealers.quorum() {
            self.sharing = Some(resharing.conclude(&self.logs));
        }
    }

    /// The attestors of the next Config: the successors if the key has reached them, or else the
    /// sitting ones. If other attestors are wanted, it also names those as successors in `body`.
    pub fn attestors(
        &self,
        old: &Config,
        has_settled: bool,
        &Next { epoch, settings, has_domains }: &Next,
        body: &mut Body,
    ) -> Option<Box<Attestors>> {
        let mut attestors = old.header().attestors.clone();
        if let Some(sharing) = self.sharing.clone() {
            let (carry_over, predecessor) =
                (&old.body().carry_over, attestors.map(|sitting| sitting.group()));
            let (members, period) = (carry_over.successors.clone(), carry_over.refresh.clean);
            attestors =
                Some(Box::new(Attestors { birth: epoch, members, sharing, period, predecessor }));
        } else if let Some(sitting) = attestors.as_mut().filter(|_| has_settled) {
            sitting.predecessor = None;
        }
        attestors
            .iter_mut()
            .flat_map(|sitting| &mut sitting.members)
            .for_each(|member| follow_move(member, body));

        let sitting = attestors.as_ref().map_or(&[][..], |sitting| &sitting.members);
        let wanted = settings.attested().map(|quorums| {
            let cap = has_domains.then_some(quorums.faults());
            choose(sitting, quorums.size(), cap, "rota attestors", body)
        });
        // [S5] Only a group that has settled is ended.
        let is_due = |wanted: &Vec<Contact>| {
            attestors.as_ref().is_none_or(|sitting| {
                sitting.predecessor.is_none()
                    && (sitting.members != *wanted
                        || sitting.period != body.carry_over.refresh.clean)
            })
        };
        body.carry_over.successors = wanted.filter(is_due).unwrap_or_default();
        attestors
    }
}

/// The registers' replicas in the next Config.
///
/// A new keeper starts with nothing, so one is replaced at a time, and the next only when the last
/// has reported that it has mended. A faulty keeper may never report, so the wait ends once it has
/// had the time.
pub(super) fn keepers(
    sitting: &[Contact],
    &Next { epoch, settings, has_domains }: &Next,
    body: &mut Body,
) -> Vec<Contact> {
    let shortest = settings.min_epoch.min(settings.epoch);
    let timeout = 2 + (4 * settings.mobile_period).div_duration_f64(shortest) as u64;
    let mending =
        body.carry_over.new_keeper.take().filter(|(_, since)| epoch.0 - since.0 <= timeout);
    let Some(terms) = MobileTerms::of(&settings) else { return Vec::new() };
    let mut keepers = sitting.to_vec();
    keepers.iter_mut().for_each(|keeper| follow_move(keeper, body));
    let cap = has_domains.then_some(terms.agents);
    let wanted = choose(&keepers, terms.replicas, cap, "rota keepers", body);
    if keepers.len() != wanted.len() {
        return wanted;
    }
    let has_key = |all: &[Contact], one: &Contact| all.iter().any(|it| it.id.key == one.id.key);
    let may_go =
        |old: &Contact| !wanted.contains(old) && mending.is_none_or(|(id, _)| id == old.id);
    let domain = |keeper: &Contact| body.ring.domain(keeper.id.key).filter(|_| has_domains);
    let swap = keepers.iter().position(may_go).and_then(|place| {
        let returned = wanted.iter().find(|new| new.id.key == keepers[place].id.key);
        // [S64] A newcomer whose domain is to give up another keeper waits for that one's turn.
        let has_room = |new: &Contact| {
            let is_peer = |other: &&Contact| domain(other) == domain(new);
            let staying = keepers.iter().filter(|&keeper| *keeper != keepers[place]);
            staying.filter(is_peer).count() < wanted.iter().filter(is_peer).count()
        };
        let newcomer = || wanted.iter().find(|new| !has_key(&keepers, new) && has_room(new));
        Some((place, returned.or_else(newcomer)?))
    });
    body.carry_over.new_keeper = swap.map(|(_, newcomer)| (newcomer.id, epoch)).or(mending);
    if let Some((place, newcomer)) = swap {
        keepers[place] = newcomer.clone();
    }
    keepers
}

/// Gives `contact` its member's new address, if it has moved.
fn follow_move(contact: &mut Contact, body: &Body) {
    if let Some(member) =
        body.ring.member(contact.id.key).filter(|member| member.contact.id == contact.id)
    {
        contact.address = member.contact.address.clone();
    }
}

/// Picks `size` members for a mode, in the order of their keys. Sitting members stay, unless they
/// are inactive or revoked and another member is not.
///
/// \[S64\] No domain gets more than `cap` of them, if there is one.
fn choose(
    sitting: &[Contact],
    size: usize,
    cap: Option<usize>,
    purpose: &'static str,
    body: &Body,
) -> Vec<Contact> {
    let mut members: Vec<_> = body.ring.candidates(cap.is_some()).collect();
    members.sort_by_cached_key(|(member, _)| {
        let is_fit = member.active && !body.revoked.contains_key(&member.key());
        (
            !is_fit,
            !sitting.contains(&member.contact),
            !member.eligible,
            Digest::of(purpose, &member.position),
        )
    });
    let chosen = within_cap(members, size, cap.unwrap_or(size));
    let mut chosen: Vec<_> = chosen.into_iter().map(|(member, _)| member.contact.clone()).collect();
    chosen.sort_by_key(|contact| contact.id);
    chosen
}
