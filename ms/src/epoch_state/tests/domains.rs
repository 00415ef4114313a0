//! Labels, `domains=on`, and the groups that follow them.

use rota_core::fixtures::SeededEntropy;
use rota_core::{Extension, Group};

use super::*;

const ON: Setting = Setting::Domains(true);

/// Node `n` is in the domain `n % domains`, so the first four, who keep their seats, are in four.
fn in_turn(members: usize, domains: usize) -> Genesis {
    let domains: Vec<_> = (0..members).map(|n| n % domains).collect();
    fixtures::labelled_genesis(&domains, Settings::brisk(), 0)
}

/// The most places that one domain has in `group`.
fn most_in(group: &Group, config: &Config) -> usize {
    let domains: Vec<_> = group.keys().map(|key| config.domain(key).unwrap()).collect();
    domains.iter().map(|one| domains.iter().filter(|&it| it == one).count()).max().unwrap()
}

fn most_places(config: &Config) -> usize {
    config.groups().map(|group| most_in(&group, config)).max().unwrap()
}

impl Story {
    pub(super) fn of_genesis(genesis: Genesis) -> Self {
        let config = genesis.config();
        let header = Header { epoch: Epoch::FIRST, ..config.header().clone() };
        let config = Arc::new(Config::assemble(header, config.body().clone()));
        Self { epoch_state: EpochState::new(config), genesis, authority: fixtures::authority() }
    }

    fn with_domains(members: usize, domains: usize) -> Self {
        Self::of_genesis(in_turn(members, domains).with_domains_on().unwrap())
    }

    fn next_serial(&self) -> u64 {
        self.epoch_state.accepted().carry_over.serial + 1
    }

    pub(super) fn set_one(&mut self, setting: Setting) -> Result<(), Refusal> {
        self.submit(Grant::Set { serial: self.next_serial(), settings: vec![setting] }).unwrap()
    }

    fn label(&mut self, n: usize, domain: usize) -> Result<(), Refusal> {
        let (serial, domain) = (self.next_serial(), fixtures::domain(domain));
        self.submit(Grant::Label { serial, key: key(n), domain }).unwrap()
    }

    /// Returns whether the committee has taken the request.
    pub(super) fn join_domain(&mut self, n: usize, domain: usize) -> bool {
        let admission = self.certificate(fixtures::admission_to(&self.genesis, n, domain));
        let incarnation = fixtures::member(n).incarnation;
        self.epoch_state.execute(key(n), Operation::Join { admission, incarnation })
    }

    /// Ends the epoch, and checks the new groups against the old.
    fn checked_epoch(&mut self, silent: &[usize]) -> Arc<Config> {
        let unsettled: Vec<_> = self.epoch_state.accepted().unsettled().cloned().collect();
        let (old, new) = (self.config(), self.next_epoch(silent));
        assert!(unsettled.into_iter().all(|group| new.group(group.id) == Some(group)));
        assert_eq!(new.groups().count(), new.body().ring.active());
        for group in new.groups() {
            let is_new = !old.group_for(group.arc.end).unwrap().has_shape_of(&group);
            assert_eq!(is_new, group.id.birth == new.epoch(), "{group:?}");
            assert!(!is_new || !new.predecessors(group.id).is_empty());
            assert_eq!(group.keys().collect::<BTreeSet<_>>().len(), new.settings().group().size());
        }
        assert!(!new.groups_are_capped() || most_places(&new) <= new.settings().f.into());
        new
    }

    fn report_all(&mut self) {
        self.report(self.config().settings().group().quorum());
    }

    /// Lets all handovers settle, until nothing is left to change.
    fn come_to_rest(&mut self, silent: &[usize]) -> Arc<Config> {
        for _ in 0..50 {
            self.report_all();
            let config = self.checked_epoch(silent);
            if config.is_at_rest() && !self.epoch_state.has_changes() {
                return config;
            }
        }
        panic!("the groups keep moving");
    }
}

#[test]
fn labels_do_nothing_until_domains_are_on_and_groups_then_move_a_few_at_a_time() {
    let mut story = Story::of_genesis(Genesis { domains: [].into(), ..in_turn(24, 4) });
    let founded = story.config();
    for n in 0..24 {
        assert_eq!(story.set_one(ON), Err(Refusal::LacksDomain));
        story.label(n, n % 4).unwrap();
    }
    let labelled = story.checked_epoch(&[]);
    assert!(labelled.groups().eq(founded.groups()) && !labelled.groups_are_capped());
    assert!(labelled.groups().filter(|group| most_in(group, &labelled) > 1).count() > 12);

    let mut listed = labelled.body().ring.clone();
    listed.list_successors(labelled.settings().group());
    assert!(listed.groups(labelled.settings().group()).eq(founded.groups()));
    story.set_one(ON).unwrap();
    // No more begin while those have not settled.
    for _ in 0..2 {
        assert_eq!(story.checked_epoch(&[]).body().handovers.len(), 4);
    }
    while !story.config().is_at_rest() {
        assert!(story.config().body().handovers.len() <= 4 && !story.config().groups_are_capped());
        story.report_all();
        story.checked_epoch(&[]);
    }
    assert!(story.config().groups_are_capped() && !story.epoch_state.has_changes());
}

#[test]
fn knocking_a_domain_out_wins_no_other_a_second_place() {
    for (domains, inactive_places) in [(4, 1), (5, 0)] {
        let mut story = Story::with_domains(3 * domains, domains);
        (0..3).for_each(|n| story.witness(Claim::Inactive(key(3 + n * domains))));
        let config = story.come_to_rest(&[]);
        assert_eq!((most_places(&config), config.body().ring.active()), (1, 3 * domains - 3));
        for group in config.groups() {
            let inactive = group.keys().filter(|&key| !config.member(key).unwrap().active);
            assert_eq!(inactive.count(), inactive_places);
        }
        assert!(config.groups_are_capped());
    }
}

#[test]
fn a_member_that_is_cut_off_keeps_its_places_against_one_that_died_before() {
    let mut story = Story::with_domains(16, 4);
    [7, 11, 15].into_iter().for_each(|n| story.witness(Claim::Inactive(key(n))));
    story.come_to_rest(&[]);
    story.witness(Claim::Inactive(key(3)));
    assert_eq!(story.checked_epoch(&[]).body().handovers.len(), 1);
    assert!(story.join_domain(16, 0));
    assert!(story.come_to_rest(&[]).groups().all(|group| group.has_key(key(3))));
}

#[test]
fn a_member_whose_revocation_waits_makes_none_of_its_domain_spare() {
    let mut story = Story::with_domains(8, 4);
    story.witness(Claim::Inactive(key(3)));
    story.checked_epoch(&[]);
    // Node 7 has taken all of its domain's places, in groups that have not settled.
    story.submit(Grant::Revoke { key: key(7) });
    assert_eq!(story.checked_epoch(&[3]).size(), 8);
    let config = story.come_to_rest(&[3]);
    assert!(config.lists(key(3)) && !config.lists(key(7)) && most_places(&config) == 1);
}

#[test]
fn an_eviction_waits_while_it_would_loosen_the_cap() {
    let (mut story, silent) = (Story::with_domains(12, 4), [3, 7, 11]);
    silent.iter().for_each(|&n| story.witness(Claim::Inactive(key(n))));
    story.checked_epoch(&silent);
    let config = story.come_to_rest(&silent);
    assert_eq!((config.size(), most_places(&config)), (10, 1));

    // Another domain takes its place.
    assert!(story.join_domain(12, 4));
    let config = story.come_to_rest(&silent);
    assert!(silent.iter().all(|&n| !config.lists(key(n))) && most_places(&config) == 1);
}

#[test]
fn revoking_a_whole_domain_changes_only_its_own_places_and_another_domain_mends_that() {
    let mut story = Story::with_domains(12, 4);
    let (before, revoked) = (story.config(), [3, 7, 11].map(key));
    revoked.iter().for_each(|&key| _ = story.submit(Grant::Revoke { key }));
    let after = story.come_to_rest(&[]);
    assert_eq!((after.size(), most_places(&after), after.groups_are_capped()), (9, 2, false));
    for group in after.groups() {
        let earlier = before.group_for(group.arc.end).unwrap();
        assert!(earlier.keys().all(|key| group.has_key(key) || revoked.contains(&key)));
    }

    assert!(!story.join_domain(12, 0));
    assert_eq!(story.label(4, 1), Err(Refusal::TooFewDomains));
    assert_eq!(story.set_one(Setting::F(2)), Err(Refusal::TooFewDomains));
    assert_eq!(story.set_one(Setting::Lease(HOUR)), Ok(()));
    assert!(story.join_domain(12, 4));
    assert!(story.come_to_rest(&[]).groups_are_capped());
}

#[test]
fn nothing_is_accepted_that_would_leave_groups_or_the_committee_past_their_caps() {
    let mut story = Story::of_genesis(in_turn(9, 3));
    assert_eq!(story.set_one(ON), Err(Refusal::TooFewDomains));
    story.label(8, 3).unwrap();
    for tag in [Extension::LABELS, Extension::DOMAINS] {
        let bare = Extension { tag, is_required: true, data: Default::default() };
        assert!(story.set_one(Setting::Extension(bare)).is_err());
    }
    story.set_one(ON).unwrap();
    // First within the epoch that turns domains on, and then under a Config that has them.
    for _ in 0..2 {
        story.join(9);
        assert_eq!(story.label(8, 0), Err(Refusal::TooFewDomains));
        assert_eq!(story.set_one(Setting::FMs(3)), Err(Refusal::TooFewDomains));
        assert_eq!(story.set_one(Setting::F(3)), Err(Refusal::TooFewDomains));
        assert_eq!(story.set_one(Setting::Domains(false)), Err(Refusal::DomainsStayOn));
        assert_eq!(story.come_to_rest(&[]).size(), 9);
    }
    // Each of two labels would be harmless alone.
    story.label(7, 3).unwrap();
    story.label(8, 0).unwrap();
    assert_eq!(story.label(7, 0), Err(Refusal::TooFewDomains));
    story.set_one(Setting::F(2)).unwrap();
    let config = story.come_to_rest(&[]);
    assert_eq!((config.settings().f, most_places(&config)), (2, 2));
}

#[test]
fn domains_wait_for_a_joiner_without_one_and_for_enough_of_them_to_be_up() {
    let mut story = Story::of_genesis(in_turn(8, 4));
    story.join(8);
    assert_eq!(story.set_one(ON), Err(Refusal::LacksDomain));
    [2, 3, 6, 7].into_iter().for_each(|n| story.witness(Claim::Inactive(key(n))));
    story.come_to_rest(&[]);
    story.label(8, 0).unwrap();
    assert_eq!(story.set_one(ON), Err(Refusal::TooFewDomains));
    story.label(8, 2).unwrap();
    assert_eq!(story.set_one(ON), Ok(()));
}

#[test]
fn a_label_needs_version_2_and_a_member_and_cannot_be_replayed() {
    let mut story = Story::new(4);
    assert_eq!(story.label(0, 0), Err(Refusal::NeedsRaise));
    assert!(!story.join_domain(4, 0));

    let mut story = Story::of_genesis(in_turn(4, 4));
    assert_eq!(story.label(9, 0), Err(Refusal::NoMember));
    let to =
        |serial, domain| Grant::Label { serial, key: key(0), domain: fixtures::domain(domain) };
    assert_eq!(story.submit(to(1, 7)), Some(Ok(())));
    assert_eq!(story.submit(to(2, 8)), Some(Ok(())));
    for _ in 0..2 {
        assert_eq!(story.submit(to(1, 7)), Some(Err(Refusal::Superseded)));
        assert_eq!(story.submit(to(2, 8)), Some(Ok(())));
        assert_eq!(story.next_epoch(&[]).domain(key(0)), Some(&fixtures::domain(8)));
    }
}

#[test]
fn a_joiner_keeps_its_domain_while_it_waits() {
    let mut story = Story::of_genesis(in_turn(4, 4));
    story.join(4);
    story.next_epoch(&[]);
    assert!(story.join_domain(5, 7));
    assert!(!story.next_epoch(&[]).lists(key(5)));
    let config = story.come_to_rest(&[]);
    assert_eq!(config.domain(key(5)), Some(&fixtures::domain(7)));
    assert!(config.body().joiner_domains.is_empty());
}

#[test]
fn a_member_that_a_distant_unsettled_group_lists_is_neither_removed_nor_replaced() {
    // Node 3 is alone in its domain, and so in every group.
    let domains: Vec<_> = (0..40).map(|n| if n == 3 { 3 } else { n % 3 }).collect();
    let genesis = fixtures::labelled_genesis(&domains, Settings::brisk(), 0);
    let mut story = Story::of_genesis(genesis.with_domains_on().unwrap());
    let ring: Vec<_> = story.config().members().map(|member| member.key()).collect();
    let far = ring[(ring.iter().position(|&it| it == key(3)).unwrap() + 20) % ring.len()];
    story.submit(Grant::Revoke { key: far });
    story.checked_epoch(&[]);

    let (old, new) = (fixtures::member(3).incarnation, Incarnation([1; 16]));
    story.epoch_state.execute(key(3), Operation::Replace { old, new });
    assert!(story.checked_epoch(&[]).has_member(fixtures::member(3)));
    story.report_all();
    assert_eq!(story.checked_epoch(&[]).body().handovers.len(), 39);
    story.submit(Grant::Revoke { key: key(3) });
    assert!(story.checked_epoch(&[]).member(key(3)).is_some());
    assert!(story.come_to_rest(&[]).member(key(3)).is_none());
}

#[test]
fn whatever_changes_and_however_slowly_groups_settle_no_domain_passes_its_cap() {
    const FOUNDERS: usize = 14;
    for seed in 0..6 {
        let mut entropy = SeededEntropy::boxed(seed);
        let mut below = |bound| entropy.below(bound).unwrap();
        let (mut story, mut nodes) = (Story::with_domains(FOUNDERS, 5), FOUNDERS);
        for epoch in 1..=40 {
            // The first four are spared, so there are always four domains.
            let n = 4 + below(nodes - 4);
            let old = story.config().member(key(n)).map(|member| member.contact.id.incarnation);
            match (below(6), old) {
                (0, _) => _ = story.submit(Grant::Revoke { key: key(n) }),
                (1, _) => story.witness(Claim::Inactive(key(n))),
                (2, _) => story.witness(Claim::Reconnect(key(n))),
                (3, Some(old)) => {
                    let replace = Operation::Replace { old, new: Incarnation([epoch; 16]) };
                    story.epoch_state.execute(key(n), replace);
                }
                _ => nodes += usize::from(story.join_domain(nodes, below(6).min(below(6)))),
            }
            if below(3) == 0 {
                story.report_all();
            }
            assert!(story.checked_epoch(&[]).groups_are_capped(), "seed {seed}");
        }
        let config = story.come_to_rest(&[]);
        let mut ring = config.body().ring.clone();
        ring.spread(config.settings().group());
        assert_eq!(ring, config.body().ring, "seed {seed}");
        assert_eq!(ring.labels().len(), ring.size(), "seed {seed}");
    }
}
