use rota_core::{
    Body, Certificate, CertificateBody, Change, Commitment, Genesis, Grant, Incarnation, Refusal,
    Setting, Settings, VerifiedCertificate, fixtures,
};

use super::*;

mod domains;
mod seats;
mod suspensions;

const HOUR: Duration = Duration::from_hours(1);
const COIN: ServiceSignature = ServiceSignature([7; 48]);

/// Runs epoch states one after another. It skips the dealing, and the founders keep their seats.
struct Story {
    genesis: Genesis,
    epoch_state: EpochState,
    authority: rota_core::SecretKey,
}

fn key(n: usize) -> PublicKey {
    fixtures::member(n).key
}

impl Story {
    fn new(founders: usize) -> Self {
        let genesis = fixtures::genesis(founders, Settings::brisk(), 0);
        let config = genesis.config();
        let header = Header { epoch: Epoch::FIRST, ..config.header().clone() };
        let epoch_state =
            EpochState::new(Arc::new(Config::assemble(header, config.body().clone())));
        Self { epoch_state, genesis, authority: fixtures::authority() }
    }

    fn config(&self) -> Arc<Config> {
        self.epoch_state.config().clone()
    }

    fn witness(&mut self, claim: Claim) {
        (0..2).for_each(|n| _ = self.epoch_state.execute(key(n), Operation::Witness(claim)));
    }

    fn certificate(&self, grant: Grant) -> Certificate {
        let certificate_body = fixtures::certificate(&self.genesis, grant).into_signed().body;
        VerifiedCertificate::sign(&self.authority, self.genesis.cluster(), certificate_body)
            .into_signed()
    }

    fn submit(&mut self, grant: Grant) -> Option<Result<(), Refusal>> {
        let certificate = self.certificate(grant);
        self.epoch_state.execute(key(0), Operation::Certificate(certificate.clone()));
        self.epoch_state.accepted().verdict(&certificate)
    }

    fn join(&mut self, n: usize) {
        let admission = self.certificate(Grant::Admit(fixtures::admission(&self.genesis, n)));
        self.epoch_state.execute(
            key(n),
            Operation::Join { admission, incarnation: fixtures::member(n).incarnation },
        );
    }

    /// The first `reporters` members of each unsettled group say that they hold its arc.
    fn report(&mut self, reporters: usize) {
        let config = self.config();
        for group in
            config.body().handovers.iter().map(|handover| config.group(handover.group).unwrap())
        {
            for member in &group.members[..reporters] {
                let holds =
                    Operation::Holds { incarnation: member.incarnation, groups: vec![group.id] };
                self.epoch_state.execute(member.key, holds);
            }
        }
    }

    fn stop(&mut self, silent: &[usize]) {
        self.witness(Claim::Stop);
        let database: ProbeDatabase = silent.iter().map(|&n| (key(n), 2 * HOUR)).collect();
        (0..3).for_each(|n| {
            _ = self.epoch_state.execute(key(n), Operation::Silence(database.clone()))
        });
    }

    fn toss(&mut self, attempt: u8) -> &Dealing {
        self.witness(Claim::Coin { attempt, coin: COIN });
        self.epoch_state.dealing().unwrap()
    }

    fn next_epoch(&mut self, silent: &[usize]) -> Arc<Config> {
        let old = self.config();
        self.stop(silent);
        let plan = &self.toss(0).plan;
        let header = plan.header(old.header());
        let body: Body =
            plan.body_with_leavers(&old, &Header { committee: Vec::new(), ..header.clone() });
        self.epoch_state = EpochState::new(Arc::new(Config::assemble(header, body)));
        self.config()
    }

    fn settle(&mut self, silent: &[usize]) -> Arc<Config> {
        self.report(3);
        self.next_epoch(silent)
    }
}

#[test]
fn a_join_ends_only_the_groups_that_it_touches() {
    let mut story = Story::new(12);
    let old = story.config();
    story.join(12);
    let new = story.next_epoch(&[]);
    // The joiner's own group, the one whose arc it splits, and the three before it.
    assert_eq!(new.body().handovers.len(), 5);
    assert_eq!(old.groups().filter(|group| new.group(group.id).is_some()).count(), 8);
    for handover in &new.body().handovers {
        let arc = new.group(handover.group).unwrap().arc;
        let covered = handover.predecessors.iter().flat_map(|group| group.arc.overlap(&arc));
        assert_eq!(rota_core::Span::gaps(covered.collect()), rota_core::Span::gaps(arc.spans()));
    }
}

#[test]
fn a_change_that_would_end_an_unsettled_group_waits_while_others_go_ahead() {
    let mut story = Story::new(30);
    story.submit(Grant::Revoke { key: key(15) });
    let config = story.next_epoch(&[]);
    let unsettled: Vec<_> =
        config.body().handovers.iter().map(|h| config.group(h.group).unwrap()).collect();
    let near = unsettled[0].members[1].key;
    let ring: Vec<_> = config.members().collect();
    let far = ring
        [(ring.iter().position(|member| member.key() == near).unwrap() + 15) % ring.len()]
    .key();

    story.report(2);
    story.submit(Grant::Revoke { key: near });
    story.submit(Grant::Revoke { key: far });
    let config = story.next_epoch(&[]);
    assert!(
        unsettled
            .iter()
            .all(|group| config.group(group.id).is_some() && config.handover(group.id).is_some())
    );
    assert_eq!((config.member(near).is_some(), config.member(far).is_some()), (true, false));
    assert!(story.settle(&[]).member(near).is_none());
}

#[test]
fn a_leaver_stays_listed_until_its_successors_settle() {
    let mut story = Story::new(6);
    story.submit(Grant::Revoke { key: key(5) });
    for _ in 0..2 {
        let config = story.next_epoch(&[]);
        assert!(config.member(key(5)).is_none() && config.lists(key(5)));
    }
    assert!(!story.settle(&[]).lists(key(5)));
}

#[test]
fn a_change_that_needs_more_members_waits_without_shortening_epochs() {
    let mut story = Story::new(4);
    story.submit(Grant::Revoke { key: key(3) });
    story.submit(Grant::Set { serial: 1, settings: vec![Setting::F(2), Setting::Lease(HOUR)] });
    let config = story.next_epoch(&[]);
    assert_eq!((config.size(), config.settings().f, config.settings().lease), (4, 1, HOUR));
    assert!(!story.epoch_state.has_changes());

    (4..8).for_each(|n| story.join(n));
    assert!(story.epoch_state.has_changes());
    let config = story.next_epoch(&[]);
    assert_eq!((config.size(), config.settings().f, config.member(key(3))), (7, 2, None));
}

#[test]
fn a_reconnection_cancels_a_waiting_eviction() {
    let mut story = Story::new(4);
    story.witness(Claim::Inactive(key(3)));
    story.next_epoch(&[3]);
    assert!(story.settle(&[3]).member(key(3)).is_some());
    story.witness(Claim::Reconnect(key(3)));
    story.join(4);
    assert!(story.next_epoch(&[3]).member(key(3)).unwrap().active);
}

#[test]
fn an_admission_cannot_be_replayed_or_borrowed() {
    let mut story = Story::new(4);
    let admission = story.certificate(Grant::Admit(fixtures::admission(&story.genesis, 4)));
    story
        .epoch_state
        .execute(key(5), Operation::Join { admission, incarnation: Incarnation([0; 16]) });
    assert!(!story.epoch_state.has_changes());

    story.join(4);
    story.next_epoch(&[]);
    story.witness(Claim::Inactive(key(4)));
    (0..3).for_each(|_| drop(story.settle(&[4])));
    assert!(!story.config().lists(key(4)));
    story.join(4);
    assert!(!story.epoch_state.has_changes());
}

#[test]
fn a_certificate_holds_only_from_its_authority_in_its_epochs_and_in_order() {
    let mut story = Story::new(4);
    let set = |serial, lease| Grant::Set { serial, settings: vec![Setting::Lease(lease)] };
    assert_eq!(story.submit(set(5, HOUR)), Some(Ok(())));
    assert_eq!(story.submit(set(6, 2 * HOUR)), Some(Ok(())));
    assert_eq!(story.submit(set(5, HOUR)), Some(Err(Refusal::Superseded)));
    assert_eq!(story.submit(set(7, Duration::ZERO)), Some(Err(Refusal::PastLimit)));
    for (signer, first, last, refusal) in [
        (fixtures::key(0), 0, 9, Refusal::Unknown),
        (fixtures::authority(), 0, 0, Refusal::Expired),
        (fixtures::authority(), 2, 9, Refusal::NotYetValid),
    ] {
        let certificate_body = CertificateBody {
            first_epoch: Epoch(first),
            last_epoch: Some(Epoch(last)),
            grant: set(8, HOUR),
        };
        let certificate =
            VerifiedCertificate::sign(&signer, story.genesis.cluster(), certificate_body)
                .into_signed();
        story.epoch_state.execute(key(0), Operation::Certificate(certificate.clone()));
        assert_eq!(story.epoch_state.accepted().verdict(&certificate), Some(Err(refusal)));
    }
    assert_eq!(story.next_epoch(&[]).settings().lease, 2 * HOUR);
}

#[test]
fn a_replacement_applies_only_while_the_config_holds_the_old_incarnation() {
    let mut story = Story::new(5);
    let (first, second, third) = (Incarnation([0; 16]), Incarnation([1; 16]), Incarnation([2; 16]));
    story.epoch_state.execute(key(4), Operation::Replace { old: first, new: second });
    assert_eq!(story.next_epoch(&[]).body().handovers.len(), 4);
    story.settle(&[]);
    story.epoch_state.execute(key(4), Operation::Replace { old: first, new: third });
    assert_eq!(story.next_epoch(&[]).member(key(4)).unwrap().contact.id.incarnation, second);
}

#[test]
fn a_claim_needs_distinct_witnesses_from_the_committee_and_a_node_turns_once_an_epoch() {
    let mut story = Story::new(6);
    for witness in [0, 0, 4, 5] {
        story.epoch_state.execute(key(witness), Operation::Witness(Claim::Inactive(key(5))));
    }
    assert!(!story.epoch_state.has_changes());
    story.witness(Claim::Inactive(key(5)));
    story.witness(Claim::Reconnect(key(5)));
    assert_eq!(story.epoch_state.accepted().carry_over.changes, [(key(5), Change::Inactive)]);
}

#[test]
fn one_liar_cannot_move_the_median_of_the_probe_databases() {
    let mut story = Story::new(6);
    story.witness(Claim::Stop);
    for (n, database) in [(0, vec![(4, 1)]), (1, vec![(4, 3)]), (2, vec![(4, 999), (5, 999)])] {
        let database = database.into_iter().map(|(node, hours)| (key(node), hours * HOUR));
        story.epoch_state.execute(key(n), Operation::Silence(database.collect()));
    }
    assert_eq!(story.toss(0).plan.body.carry_over.silence, [(key(4), 3 * HOUR)].into());
}

#[test]
fn the_coin_draws_from_members_that_are_active_in_both_configs() {
    let mut story = Story::new(6);
    story.witness(Claim::Inactive(key(0)));
    story.submit(Grant::Revoke { key: key(1) });
    story.join(6);
    story.stop(&[]);
    let drawn: BTreeSet<_> =
        story.toss(0).resharing.receivers.iter().map(|member| member.id.key).collect();
    assert_eq!(drawn, (2..6).map(key).collect());
}

#[test]
fn a_redraw_voids_earlier_logs_and_the_last_attempt_keeps_the_committee() {
    let mut story = Story::new(7);
    story.submit(Grant::Set { serial: 1, settings: vec![Setting::FMs(2)] });
    story.stop(&[]);
    let log = DealerLog {
        commitment: Commitment::default(),
        acknowledgements: [].into(),
        reveals: [].into(),
    };
    for attempt in 0..LAST_ATTEMPT {
        let late = Operation::Log { attempt, log: log.clone() };
        assert_eq!(story.toss(attempt).resharing.receivers.len(), 7);
        assert_eq!(story.epoch_state.use_of(key(0), &late), Use::Now);
        for earlier in 0..attempt {
            let void = Operation::Log { attempt: earlier, log: log.clone() };
            assert_eq!(story.epoch_state.use_of(key(0), &void), Use::Never);
        }
        story.witness(Claim::Redraw { attempt });
        assert_eq!(story.epoch_state.use_of(key(0), &late), Use::Never);
    }
    let sitting = story.config().header().committee.clone();
    let last = story.toss(LAST_ATTEMPT);
    assert_eq!((&last.resharing.receivers, last.plan.settings.f_ms), (&sitting, 1));
    story.witness(Claim::Redraw { attempt: LAST_ATTEMPT });
    assert_eq!(story.epoch_state.stage(), Stage::Attempt(LAST_ATTEMPT, Step::Dealing));
}

#[test]
fn a_removal_waits_while_it_would_leave_less_than_a_quorum_active() {
    let mut story = Story::new(6);
    (4..6).for_each(|n| story.witness(Claim::Inactive(key(n))));
    story.next_epoch(&[]);
    (2..4).for_each(|n| _ = story.submit(Grant::Revoke { key: key(n) }));
    assert_eq!(story.settle(&[]).body().ring.active(), 3);
    story.join(6);
    let config = story.settle(&[]);
    assert_eq!((config.body().ring.active(), config.member(key(3))), (3, None));
}

#[test]
fn a_member_that_keeps_coming_back_leaves_its_groups_at_rest_most_of_the_time() {
    let new_disk: fn(&mut Story, u8) = |story, epoch| {
        let old = story.config().member(key(4)).unwrap().contact.id.incarnation;
        story
            .epoch_state
            .execute(key(4), Operation::Replace { old, new: Incarnation([epoch; 16]) });
    };
    let flap: fn(&mut Story, u8) = |story, _| {
        let is_active = story.config().member(key(4)).unwrap().active;
        story.witness(if is_active { Claim::Inactive(key(4)) } else { Claim::Reconnect(key(4)) });
    };
    for (trick, handovers_per_return) in [(new_disk, 1), (flap, 2)] {
        let mut story = Story::new(5);
        let mut is_unsettled = |epoch| {
            trick(&mut story, epoch);
            !story.settle(&[]).body().handovers.is_empty()
        };
        assert!((1..=8).all(&mut is_unsettled), "the first few do not wait");
        (9..=32).for_each(|epoch| _ = is_unsettled(epoch));
        assert_eq!(
            (33..=96).filter(|&epoch| is_unsettled(epoch)).count(),
            4 * handovers_per_return
        );
    }
}

#[test]
fn a_member_whose_return_is_held_back_is_not_evicted_and_waits_only_once() {
    let mut story = Story::new(6);
    for old in 0..12 {
        let (old, new) = (Incarnation([old; 16]), Incarnation([old + 1; 16]));
        story.epoch_state.execute(key(4), Operation::Replace { old, new });
        while story.settle(&[4]).member(key(4)).unwrap().contact.id.incarnation != new {
            story.witness(Claim::Inactive(key(4)));
        }
    }
    assert!(story.config().epoch() > Epoch(48) && story.config().member(key(4)).unwrap().active);
}

#[test]
fn a_move_ends_no_group_and_cannot_be_replayed() {
    let mut story = Story::new(5);
    let to =
        |serial, n, host| Grant::Move { serial, key: key(n), address: fixtures::address(host) };
    assert_eq!(story.submit(to(1, 0, 70)), Some(Ok(())));
    assert_eq!(story.submit(to(2, 0, 71)), Some(Ok(())));
    assert_eq!(story.submit(to(1, 0, 70)), Some(Err(Refusal::Superseded)));
    assert_eq!(story.submit(to(3, 9, 72)), Some(Err(Refusal::NoMember)));

    story.stop(&[]);
    for attempt in 0..LAST_ATTEMPT {
        story.toss(attempt);
        story.witness(Claim::Redraw { attempt });
    }
    let Dealing { resharing, plan, .. } = story.toss(LAST_ATTEMPT);
    assert_eq!(resharing.receivers[0].address, fixtures::address(71));
    assert_eq!(plan.body.handovers, []);
}

#[test]
fn a_former_authority_is_obeyed_in_nothing_and_its_credentials_last_until_it_is_revoked() {
    let mut story = Story::new(4);
    let (old, new) = (fixtures::authority().public(), fixtures::key(50));
    let set = |serial| Grant::Set { serial, settings: vec![Setting::Lease(HOUR)] };
    assert_eq!(story.submit(set(u64::MAX)), Some(Ok(())));
    assert_eq!(story.submit(Grant::Authority { key: new.public() }), Some(Ok(())));
    assert_eq!(story.submit(Grant::Authority { key: key(51) }), Some(Err(Refusal::Superseded)));
    assert_eq!(story.submit(Grant::Revoke { key: new.public() }), Some(Err(Refusal::Unknown)));
    assert_eq!(story.next_epoch(&[]).header().authority, new.public());

    assert_eq!(story.submit(Grant::Authority { key: new.public() }), Some(Ok(())));
    for grant in [set(7), Grant::Revoke { key: key(0) }, Grant::Authority { key: key(51) }] {
        assert_eq!(story.submit(grant), Some(Err(Refusal::FormerAuthority)));
    }
    story.join(4);
    assert!(!story.epoch_state.has_changes());
    let credential = fixtures::credential(&story.genesis, 9, rota_core::Role::Writer);
    assert_eq!(story.config().honours(&credential), Ok(()));

    story.authority = new;
    assert_eq!(story.submit(set(1)), Some(Ok(())));
    assert_eq!(story.submit(Grant::Authority { key: old }), Some(Err(Refusal::Superseded)));
    assert_eq!(story.submit(Grant::Revoke { key: old }), Some(Ok(())));
    assert_eq!(story.next_epoch(&[]).honours(&credential), Err(Refusal::FormerAuthority));
}
