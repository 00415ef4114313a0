//! The size of the committee, and the caps in the draws. Here the drawn committee does take over.

use rota_core::{Contact, KEEPERS, MobileModel};

use super::*;

impl Story {
    /// With `f_ms=auto`, unless `changes` say otherwise. Founder `n` is in the domain `domains[n]`, and
    /// domains are on if they can be.
    fn founded(domains: &[usize], changes: &[Setting]) -> Self {
        let mut genesis = fixtures::labelled_genesis(domains, Settings::brisk().with(changes), 0);
        genesis.size_committee(changes).unwrap();
        Self::of_genesis(genesis.clone().with_domains_on().unwrap_or(genesis))
    }

    fn set_active(&mut self, nodes: impl IntoIterator<Item = usize>, is_active: bool) {
        let activity = if is_active { Activity::Active } else { Activity::Inactive };
        nodes.into_iter().for_each(|n| self.epoch_state.accepted.set_activity(key(n), activity));
    }

    fn revoke_node(&mut self, n: usize) {
        assert_eq!(self.submit(Grant::Revoke { key: key(n) }), Some(Ok(())));
    }

    /// Settles every handover, and ends the epoch with the committee of `attempt`.
    fn draw_in(&mut self, attempt: u8) -> Arc<Config> {
        let old = self.config();
        self.report(old.settings().group().quorum());
        if let Some((keeper, _)) = old.body().carry_over.new_keeper {
            let holds = Operation::Holds { incarnation: keeper.incarnation, groups: vec![KEEPERS] };
            self.epoch_state.execute(keeper.key, holds);
        }
        self.epoch_state.start_dealing(attempt, Some(ServiceSignature([old.epoch().0 as u8; 48])));
        let Dealing { resharing, plan, .. } = self.epoch_state.dealing().unwrap();
        let header = Header { committee: resharing.receivers.clone(), ..plan.header(old.header()) };
        let body = plan.body_with_leavers(&old, &header);
        self.epoch_state = EpochState::new(Arc::new(Config::assemble(header, body)));
        let new = self.config();
        let seats: BTreeSet<_> = new.header().committee_keys().collect();
        assert_eq!(seats.len(), new.settings().committee().size());
        new
    }

    fn next_f_ms(&mut self) -> u8 {
        self.draw_in(0).settings().f_ms
    }
}

/// How many of `holders` each domain has, largest first.
fn spread(holders: &[Contact], config: &Config) -> Vec<usize> {
    let mut counts = BTreeMap::new();
    holders.iter().for_each(|it| *counts.entry(config.domain(it.id.key)).or_insert(0) += 1);
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_by(|a, b| b.cmp(a));
    counts
}

fn seats(config: &Config) -> Vec<usize> {
    spread(&config.header().committee, config)
}

/// Nodes 0 to 5 are of one domain, and 6, 7 and 8 each alone in theirs.
const LOPSIDED: [usize; 9] = [0, 0, 0, 0, 0, 0, 1, 2, 3];

#[test]
fn an_automatic_committee_grows_with_the_active_members_up_to_13_seats() {
    let founded = |nodes| Story::founded(&vec![0; nodes], &[]).config().settings().f_ms;
    assert_eq!([4, 8, 9, 12, 13, 16, 17, 40].map(founded), [1, 1, 2, 2, 3, 3, 4, 4]);

    let mut story = Story::founded(&[0; 8], &[]);
    story.set_active([0], false);
    story.join(8);
    assert_eq!((story.next_f_ms(), story.config().size()), (1, 9));
    story.set_active([0], true);
    assert_eq!(story.next_f_ms(), 2);
    (9..30).for_each(|n| story.join(n));
    assert_eq!((story.next_f_ms(), story.next_f_ms()), (4, 4));
    assert!(!story.epoch_state.has_changes());
}

#[test]
fn a_number_for_f_ms_stays_until_the_authority_sets_auto_which_needs_version_2() {
    let mut story = Story::founded(&[0; 13], &[Setting::FMs(1)]);
    assert_eq!(story.next_f_ms(), 1);
    story.set_one(" F_ms = Auto".parse().unwrap()).unwrap();
    assert_eq!(story.next_f_ms(), 3);
    story.set_one(Setting::FMs(2)).unwrap();
    assert_eq!((story.next_f_ms(), story.next_f_ms()), (2, 2));

    let mut upgraded = Story::new(9);
    assert_eq!(upgraded.set_one(Setting::auto_committee()), Err(Refusal::NeedsRaise));
    upgraded.set_one("version=2".parse().unwrap()).unwrap();
    assert_eq!((upgraded.next_f_ms(), upgraded.next_f_ms()), (1, 1));
}

#[test]
fn no_silence_and_no_eviction_shrinks_an_automatic_committee() {
    let mut story = Story::founded(&[0; 9], &[]);
    story.set_active(6..9, false);
    story.revoke_node(50);
    assert_eq!(story.next_f_ms(), 2);
    story.epoch_state.accepted.carry_over.silence = (6..9).map(|n| (key(n), 2 * HOUR)).collect();
    assert_eq!([(); 4].map(|()| story.next_f_ms()), [2; 4]);
    assert_eq!(story.config().size(), 7);
}

#[test]
fn a_revocation_shrinks_an_automatic_committee_at_once_if_too_few_are_admitted() {
    let mut story = Story::founded(&[0; 10], &[]);
    for silent in [0, 1] {
        story.set_active([silent], false);
        story.draw_in(0);
    }
    assert_eq!(story.config().body().ring.active(), 8);
    story.revoke_node(9);
    assert_eq!(story.next_f_ms(), 2, "nine are admitted, though seven answer");
    story.draw_in(0);
    (6..9).for_each(|n| story.revoke_node(n));
    assert_eq!((story.next_f_ms(), story.config().size()), (1, 6));

    // A committee that reshares to itself keeps its size, and leaves the fall to the next.
    let mut story = Story::founded(&[0; 9], &[]);
    story.revoke_node(8);
    assert_eq!((story.draw_in(LAST_ATTEMPT).settings().f_ms, story.next_f_ms()), (2, 1));
}

#[test]
fn an_automatic_committee_is_no_larger_than_the_domains_can_fill() {
    let mut story = Story::founded(&LOPSIDED, &[]);
    assert_eq!(story.next_f_ms(), 1);
    assert!(story.join_domain(9, 1) && story.join_domain(10, 2));
    story.set_active([8], false);
    assert_eq!(story.next_f_ms(), 1, "only three domains answer");
    story.set_active([8], true);
    assert_eq!((story.next_f_ms(), seats(&story.config())), (2, vec![2, 2, 2, 1]));

    // Nine are left, but seven seats would give the large domain three. That holds in the last attempt too.
    story.draw_in(0);
    [9, 10].into_iter().for_each(|n| story.revoke_node(n));
    assert_eq!(seats(&story.draw_in(LAST_ATTEMPT)), [1; 4]);
}

#[test]
fn no_draw_gives_a_domain_a_second_seat_whoever_is_cut_off_and_the_key_still_moves() {
    let mut story = Story::founded(&LOPSIDED, &[]);
    for epoch in 0..40 {
        if epoch == 20 {
            story.set_active([8], false);
        }
        let (old, new) = (story.config(), story.draw_in(0));
        assert_eq!(seats(&new), [1; 4]);
        assert!(new.header().committee.iter().any(|seat| !old.header().committee.contains(seat)));
    }
    assert_eq!(story.config().header().seat(key(8)), Some(3), "an inactive seat does not lead");
}

#[test]
fn a_domain_with_no_active_member_is_seated_by_the_one_that_was_heard_last() {
    let mut story = Story::founded(&[0, 1, 2, 3, 3, 3], &[]);
    story.set_active(3..6, false);
    let silence = [(3, HOUR / 2), (4, HOUR / 60), (5, HOUR / 3)].map(|(n, time)| (key(n), time));
    story.epoch_state.accepted.carry_over.silence = silence.into();
    assert!((0..10).all(|_| story.draw_in(0).header().seat(key(4)).is_some()));
}

#[test]
fn too_few_domains_share_the_seats_as_evenly_as_they_can() {
    let mut story = Story::founded(&[0, 0, 0, 1, 1, 1, 2, 3], &[]);
    story.revoke_node(7);
    assert!((0..20).all(|_| seats(&story.draw_in(0)) == [2, 1, 1]));
}

#[test]
fn a_committee_that_reshares_to_itself_gives_up_only_the_seats_past_a_cap() {
    let mut story = Story::of_genesis(fixtures::labelled_genesis(&LOPSIDED, Settings::brisk(), 0));
    assert_eq!(seats(&story.draw_in(LAST_ATTEMPT)), [4], "labels alone do nothing");
    story.set_one(Setting::Domains(true)).unwrap();
    let capped = story.draw_in(LAST_ATTEMPT);
    assert_eq!(seats(&capped), [1; 4]);
    assert!((0..4).any(|n| capped.header().seat(key(n)).is_some()));
    let keys = |config: &Config| config.header().committee_keys().collect::<BTreeSet<_>>();
    assert!((0..10).all(|_| keys(&story.draw_in(LAST_ATTEMPT)) == keys(&capped)));
}

#[test]
fn the_last_attempt_gives_a_leavers_seat_to_a_member_that_answers() {
    for well in 4..10 {
        let mut story = Story::founded(&[0, 1, 2, 3, 0, 0, 0, 0, 0, 0], &[]);
        story.revoke_node(0);
        let silent = (4..10).filter(|&n| n != well).map(|n| (key(n), Duration::from_secs(1)));
        story.epoch_state.accepted.carry_over.silence = silent.collect();
        assert!(story.draw_in(LAST_ATTEMPT).header().seat(key(well)).is_some());
    }
}

#[test]
fn a_fall_goes_as_far_as_the_caps_need_and_no_further() {
    let mut story = Story::founded(&[0; 23], &[Setting::FMs(5)]);
    story.set_one(Setting::auto_committee()).unwrap();
    story.revoke_node(22);
    assert_eq!(story.next_f_ms(), 5);

    // The eligible members fill no committee. With the one that is not, they fill four seats.
    let mut story = Story::founded(&[0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 3], &[]);
    let (old, mut body) = (story.config(), story.config().body().clone());
    let mut ineligible = old.member(key(11)).unwrap().clone();
    ineligible.eligible = false;
    body.ring.put(ineligible);
    story.epoch_state = EpochState::new(Arc::new(Config::assemble(old.header().clone(), body)));
    story.revoke_node(10);
    assert_eq!((old.settings().f_ms, seats(&story.draw_in(0))), (2, vec![1; 4]));
}

#[test]
fn attestors_and_keepers_keep_their_caps_while_they_are_replaced() {
    let domains: Vec<_> = (0..24).map(|n| if n < 12 { n % 4 } else { 0 }).collect();
    let mut story =
        Story::founded(&domains, &[Setting::FAttested(2), Setting::MobileModel(MobileModel::Cam)]);
    let first = story.draw_in(0);
    let is_keeper = |n: &usize| first.header().keepers.iter().any(|it| it.id.key == key(*n));
    story.set_active((0..24).filter(is_keeper), false);
    for _ in 0..8 {
        let config = story.draw_in(0);
        assert_eq!(spread(&config.body().carry_over.successors, &config), [2, 2, 2, 1]);
        assert_eq!(spread(&config.header().keepers, &config), [1; 4]);
    }
    assert!(story.config().header().keepers.iter().all(|it| !first.header().keepers.contains(it)));
}

#[test]
fn proactive_recovery_takes_no_member_out_whose_domain_has_no_spare_and_waits_for_a_lost_domain() {
    let mut story = Story::founded(&[0, 0, 0, 1, 2, 3], &[]);
    let turn_of = |config: &Config, position| {
        let mut refresh = rota_core::Refresh::default();
        refresh::begin(&mut refresh);
        refresh.round.as_mut().unwrap().reached = Some(rota_core::RingId(position - 1));
        refresh::advance(&mut refresh, config, true);
        refresh.turn().map(|turn| turn.steps_out)
    };
    let config = story.config();
    let position = |n| config.member(key(n)).unwrap().position.0;
    assert_eq!([0, 5].map(|n| turn_of(&config, position(n))), [Some(true), Some(false)]);

    story.set_active([5], false);
    let at_rest = (0..6).map(|_| story.draw_in(0)).last().unwrap();
    assert!(at_rest.is_at_rest() && turn_of(&at_rest, position(0)).is_none());
}
