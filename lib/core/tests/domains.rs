//! Domains: their names, their labels in a Config, and the groups that follow from them.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;

use rota_core::document::{self, DocumentError};
use rota_core::files::{GenesisFile, RequestFile};
use rota_core::fixtures::SeededEntropy;
use rota_core::{
    Body, Census, Config, Domain, Excerpt, Focus, Genesis, InvalidGenesis, Member, Quorums, Ring,
    RingId, Settings, Width, codec, fixtures,
};

fn labelled(domains: &[usize]) -> Genesis {
    fixtures::labelled_genesis(domains, Settings::default(), 0)
}

/// All but three of the members are in one domain, so those three are in every group.
fn lopsided(members: usize) -> Config {
    let domains: Vec<_> = (0..members).map(|n| n.min(3)).collect();
    labelled(&domains).with_domains_on().unwrap().config()
}

#[test]
fn a_name_has_one_spelling_and_a_bad_one_is_told_why() {
    for typed in ["eu-west-1a", " EU-West-1a\r\n", "\u{feff}eu-west-1a"] {
        assert_eq!(typed.parse::<Domain>().unwrap().as_str(), "eu-west-1a");
    }
    for (typed, cause) in [
        (" ", "empty"),
        ("acme corp", "a space"),
        ("<b>", "not allowed"),
        ("\u{430}cme", "not allowed"),
        ("acme.", "punctuation"),
        (&"a".repeat(64), "too long"),
    ] {
        assert!(typed.parse::<Domain>().unwrap_err().to_string().contains(cause), "{typed}");
        assert!(codec::unpack::<Domain>(&codec::pack(typed)).is_err());
    }
}

#[test]
fn a_requests_domain_can_be_neither_changed_nor_stripped() {
    let node = labelled(&[0; 4]).founders[0].clone();
    let plain = document::render(&RequestFile::new(&fixtures::key(0), node.clone()));
    assert!(plain.contains("format = 1") && !plain.contains("domain"));

    let request = RequestFile::in_domain(&fixtures::key(0), node, Some(fixtures::domain(1)));
    let text = document::render(&request);
    let read = |text: String| document::parse::<RequestFile>(text.as_bytes()).map(|it| it.domain);
    assert!(text.contains("format = 2"));
    assert_eq!(read(text.replace("org1", "ORG1").replace('\n', "\r\n")), Ok(request.domain));
    for forged in [text.replace("org1", "org2"), text.replace("domain = \"org1\"", "")] {
        assert!(matches!(read(forged), Err(DocumentError::Damaged(_))));
    }
}

#[test]
fn a_genesis_has_domains_on_only_if_its_groups_and_its_committee_keep_the_caps() {
    let genesis = labelled(&[0, 0, 0, 1, 1, 2, 3]).with_domains_on().unwrap();
    let config = genesis.config();
    let seats: BTreeSet<_> = config.header().committee_keys().map(|it| config.domain(it)).collect();
    assert!(seats.len() == 4 && config.groups_are_capped());
    assert_eq!(codec::unpack::<Genesis>(&codec::pack(&genesis)).unwrap(), genesis);
    let text = document::render(&GenesisFile::new(&fixtures::authority(), genesis.clone()));
    assert_eq!(document::parse::<GenesisFile>(text.as_bytes()).unwrap().genesis, genesis);

    let mut reordered = genesis.clone();
    reordered.founders.swap(3, 4);
    assert_eq!(reordered.check(), Err(InvalidGenesis::CommitteeOverCap));
    let mut unlabelled = genesis;
    unlabelled.domains.remove(&fixtures::member(1).key);
    assert_eq!(unlabelled.check(), Err(InvalidGenesis::LacksDomain(fixtures::address(1))));
    assert_eq!(labelled(&[0, 0, 1, 1, 2, 2]).with_domains_on(), Err(InvalidGenesis::TooFewDomains));
}

#[test]
fn labels_leave_what_release_1_reads_as_it_is() {
    let genesis = labelled(&[0, 0, 0, 1, 1, 2, 3]);
    let (with, without) =
        (genesis.config(), Genesis { domains: [].into(), ..genesis.clone() }.config());
    assert_eq!(codec::pack(&Excerpt::from(with.body().clone())), codec::pack(without.body()));
    assert_eq!(with.header().body, without.header().body);
    assert!(with.groups().eq(without.groups()) && !with.header().extensions.has_required());
    assert!(genesis.with_domains_on().unwrap().config().header().extensions.has_required());
}

#[test]
fn a_body_counts_only_with_the_labels_that_its_header_names() {
    let config = lopsided(9);
    let with = |body: Body| Config::new(config.header().clone(), body);
    // As a salvage has it.
    assert!(with(codec::unpack(&codec::pack(config.body())).unwrap()).is_some());
    let positions: Vec<_> = config.members().map(|member| member.position).collect();
    let forgeries: [&dyn Fn(&mut Body); 4] = [
        &|body| *body = body.clone().with_labels(Default::default()),
        &|body| body.ring.label(positions[0], fixtures::domain(9)),
        &|body| body.ring.list(positions[0], [positions[1]; 3].into()),
        &|body| body.joiner_domains.edit([(fixtures::member(9).key, Some(fixtures::domain(0)))]),
    ];
    for forge in forgeries {
        let mut body = config.body().clone();
        forge(&mut body);
        assert!(with(body).is_none());
    }
}

#[test]
fn excerpts_give_a_listed_group_however_far_its_members_are() {
    let whole = lopsided(300);
    let excerpt = |path| {
        let (body, focus) = (whole.body(), Focus::new(path, Width::Glimpse));
        let part = Body::from(body.excerpt(focus)).with_labels(body.labels().excerpt(focus));
        Config::new(whole.header().clone(), part).unwrap()
    };
    for position in whole.groups().map(|group| group.arc.first()).step_by(7) {
        let mut part = excerpt(!position.0);
        for _ in 0..8 {
            let Some(gap) = part.gap_at(position) else { break };
            assert_eq!(part.group_for(position), None);
            part = part.with(&excerpt(gap.0)).unwrap();
        }
        assert!(!part.is_whole() && part.group_for(position) == whole.group_for(position));
    }
    for member in [0, 3, 299].map(fixtures::member) {
        let own: Vec<_> = whole.groups().filter(|group| group.members.contains(&member)).collect();
        assert_eq!(whole.groups_of(member).collect::<Vec<_>>(), own);
    }
    assert_eq!(whole.groups_of(fixtures::member(0)).count(), 300);
}

/// The rule as it is stated: a walk from the leader for each cap, over active members and then
/// inactive ones.
fn walk<'a>(ring: &'a Ring, leader: &'a Member, quorums: Quorums) -> Vec<&'a Member> {
    let mut others: Vec<_> = ring.members().filter(|member| *member != leader).collect();
    others.sort_by_key(|it| (!it.active, it.position.0.wrapping_sub(leader.position.0)));
    let mut group = vec![leader];
    for cap in [quorums.faults(), Census::of(ring).cap(quorums.faults(), quorums.size())] {
        for &member in &others {
            let domain = ring.domain(member.key());
            let taken = group.iter().filter(|it| ring.domain(it.key()) == domain).count();
            if group.len() < quorums.size() && taken < cap && !group.contains(&member) {
                group.push(member);
            }
        }
    }
    group
}

#[test]
fn the_sweep_finds_the_groups_that_a_walk_from_each_leader_does() {
    let founded = labelled(&[0; 24]).config();
    for seed in 0..150 {
        let mut entropy = SeededEntropy::boxed(seed);
        let mut below = |bound| entropy.below(bound).unwrap();
        let (quorums, domains) = (Quorums::tolerating(1 + below(3) as u8), 1 + below(7));
        let mut ring = founded.body().ring.clone();
        for mut member in founded.members().cloned() {
            // Unequal domains, with a third of the members inactive.
            ring.label(member.position, fixtures::domain(below(domains).min(below(domains))));
            member.active = below(3) > 0;
            ring.put(member);
        }
        ring.spread(quorums);
        let census = Census::of(&ring);
        for leader in ring.members().filter(|member| member.active) {
            let group = walk(&ring, leader, quorums);
            let walked: BTreeSet<RingId> = group[1..].iter().map(|it| it.position).collect();
            assert!(walked.iter().eq(ring.replicas_of(leader.position)), "seed {seed}");
            assert_eq!(group.len(), quorums.size(), "seed {seed}");
            let active = group.iter().filter(|member| member.active).count();
            assert_eq!(census.active_places(quorums), active, "seed {seed}");
        }
        assert_eq!(ring.regroupings(quorums, &census, &BTreeSet::new()), []);
    }
}
