//! The ring, its groups, and the proofs that come with a Config.

#![allow(clippy::unwrap_used)]

use rota_core::merkle::Tree;
use rota_core::{
    Absence, Body, ClusterId, Commitment, Config, Delta, Digest, Endorsement, Epoch, Focus, Origin,
    PublicKey, Quorums, Removal, Ring, RingArc, RingId, ServiceKey, ServiceSignature, Settings,
    SignedHeader, Span, Statement, Verified, Width, codec, fixtures,
};

fn config(members: usize) -> Config {
    fixtures::genesis(members, Settings::default(), 0).config()
}

fn deactivate(ring: &mut Ring, key: PublicKey) {
    let mut member = ring.member(key).unwrap().clone();
    member.active = false;
    ring.put(member);
}

#[test]
fn every_position_has_one_group_of_distinct_members() {
    let config = config(9);
    let groups: Vec<_> = config.groups().collect();
    assert_eq!(Span::gaps(groups.iter().flat_map(|group| group.arc.spans()).collect()), []);
    let ends = groups.iter().flat_map(|group| [group.arc.end, group.arc.first()]);
    for position in ends.chain([RingId(0), RingId(u64::MAX)]) {
        let holders: Vec<_> = groups.iter().filter(|group| group.arc.contains(position)).collect();
        assert_eq!(holders, [&config.group_for(position).unwrap()]);
        assert_eq!(holders[0].keys().collect::<std::collections::BTreeSet<_>>().len(), 4);
    }
}

#[test]
fn inactive_members_fill_only_the_places_that_active_ones_leave() {
    let mut ring = config(5).body().ring.clone();
    let keys: Vec<_> = ring.members().map(|member| member.key()).collect();
    for (inactive, fillers) in [(1, 0), (2, 1)] {
        deactivate(&mut ring, keys[inactive - 1]);
        assert_eq!(ring.groups(Quorums::tolerating(1)).count(), 5 - inactive);
        for group in ring.groups(Quorums::tolerating(1)) {
            assert_eq!(group.members.len(), 4);
            assert_eq!(group.keys().filter(|key| keys[..inactive].contains(key)).count(), fillers);
        }
    }
}

#[test]
fn salted_positions_even_out_the_ring() {
    let length = |arc: RingArc| arc.end.0.wrapping_sub(arc.after.0);
    let lengths: Vec<_> = config(200).groups().map(|group| length(group.arc)).collect();
    // At random, the longest of 200 arcs is about six times the mean.
    assert!(*lengths.iter().max().unwrap() < 3 * (u64::MAX / 200));
}

#[test]
fn a_delta_rebuilds_the_body_and_carries_only_what_changed() {
    let old = config(100).body().clone();
    let mut new = old.clone();
    new.ring.edit([(old.ring.members().nth(3).unwrap().position, None)]);
    deactivate(&mut new.ring, fixtures::member(50).key);
    new.revoked.edit([(fixtures::member(3).key, Some(Epoch(2)))]);
    let removal = Removal { epoch: Epoch(2), remember_until: Epoch(9) };
    new.removed.edit([(fixtures::member(4).key, Some(removal))]);
    let forgetful = Body { removed: Default::default(), ..new.clone() };
    for (from, to) in [(&old, &new), (&new, &forgetful), (&Body::default(), &new)] {
        assert_eq!(&Delta::between(from, to).unwrap().apply(from), to);
    }
    assert!(codec::encode(&Delta::between(&old, &new)).len() * 20 < codec::encode(&new).len());
    assert!(Config::new(config(100).header().clone(), new).is_none());
}

#[test]
fn edits_that_end_in_the_right_members_leave_the_right_index() {
    let right = config(5).body().ring.clone();
    let (mut ring, member) = (right.clone(), right.members().next().cloned());
    ring.edit([(RingId(7), member), (RingId(7), None)]);
    assert_eq!(ring, right);
}

#[test]
fn the_groups_near_a_member_are_all_that_it_is_in_or_that_its_going_changes() {
    let quorums = Quorums::tolerating(1);
    let mut ring = config(12).body().ring.clone();
    for inactive in 0..11 {
        for member in ring.members() {
            let mut without = ring.clone();
            without.edit([(member.position, None)]);
            for (ring, other) in [(&ring, &without), (&without, &ring)] {
                let near = ring.groups_near(member.position, quorums);
                let mut changed =
                    ring.groups(quorums).filter(|group| other.groups(quorums).all(|g| g != *group));
                assert!(changed.all(|group| near.contains(&group)));
            }
        }
        deactivate(&mut ring, fixtures::member(inactive).key);
    }
}

#[test]
fn an_excerpt_gives_the_right_group_or_says_what_it_lacks() {
    let mut body = config(300).body().clone();
    (0..200).for_each(|n| deactivate(&mut body.ring, fixtures::member(n).key));
    let whole = Config::assemble(config(4).header().clone(), body);
    let excerpt = |path| {
        let excerpt = whole.body().excerpt(Focus::new(path, Width::Glimpse));
        Config::new(whole.header().clone(), excerpt.into()).unwrap()
    };
    for position in whole.groups().flat_map(|group| [group.arc.first(), group.arc.end]) {
        let mut part = excerpt(!position.0);
        for _ in 0..8 {
            let Some(gap) = part.gap_at(position) else { break };
            assert_eq!(part.group_for(position), None);
            part = part.with(&excerpt(gap.0)).unwrap();
        }
        assert!(!part.is_whole() && part.group_for(position) == whole.group_for(position));
    }
}

#[test]
fn absence_can_be_proved_of_strangers_only() {
    let (config, other) = (config(40), config(41));
    for stranger in (41..90).map(|n| fixtures::member(n).key) {
        let proof = Absence::prove(&config, stranger).unwrap();
        assert!(proof.holds(config.header(), stranger));
        assert!(!proof.holds(other.header(), stranger));
        assert!(config.members().all(|member| !proof.holds(config.header(), member.key())));
    }
    assert_eq!(Absence::prove(&config, fixtures::member(0).key), None);
}

#[test]
fn a_merkle_proof_holds_for_its_own_leaf_and_place_only() {
    for size in 1..20u32 {
        let tree = Tree::new(&(0..size).collect::<Vec<_>>());
        for leaf in 0..size {
            let mut proof = tree.prove(leaf as usize);
            assert_eq!(proof.root(&leaf), Some(tree.root()));
            assert_ne!(proof.root(&(leaf + 1)), Some(tree.root()));
            proof.index += 1;
            assert_ne!(proof.root(&leaf), Some(tree.root()));
        }
    }
}

#[test]
fn a_signature_holds_in_one_cluster_only() {
    let signed =
        Verified::sign(&fixtures::key(0), ClusterId([1; 32]), Endorsement(Digest([0; 32])));
    assert!(signed.is_genuine(ClusterId([1; 32])));
    assert!(!signed.is_genuine(ClusterId([2; 32])));
}

#[test]
fn the_first_header_needs_endorsements_from_a_quorum_of_the_genesis_committee() {
    let genesis = fixtures::genesis(5, Settings::default(), 0);
    let (cluster, key) = (genesis.cluster(), ServiceKey([7; 96]));
    let mut header = genesis.config().header().clone();
    (header.epoch, header.sharing.public) = (Epoch::FIRST, Commitment(vec![key]));
    let believed = |endorsers: &[usize], digest, cluster| {
        let endorse =
            |&n| Verified::sign(&fixtures::key(n), cluster, Endorsement(digest)).into_signed();
        let first = SignedHeader { header: header.clone(), signature: ServiceSignature([0; 48]) };
        let endorsements = endorsers.iter().map(endorse).collect();
        Origin { genesis: genesis.clone(), first, endorsements }.service_key(cluster)
    };
    let (digest, other) = (header.digest(cluster), ClusterId([1; 32]));
    assert_eq!(believed(&[0, 1, 3], digest, cluster), Some(key));
    assert_eq!(believed(&[0, 1], digest, cluster), None);
    assert_eq!(believed(&[0, 1, 1], digest, cluster), None);
    assert_eq!(believed(&[0, 1, 4], digest, cluster), None, "the fifth founder has no seat");
    assert_eq!(believed(&[0, 1, 3], Digest([0; 32]), cluster), None);
    assert_eq!(believed(&[0, 1, 3], header.digest(other), other), None);
}

#[test]
fn a_signature_holds_for_one_purpose_only() {
    #[derive(serde::Serialize)]
    struct Other(rota_core::Digest);
    impl rota_core::Statement for Other {
        const PURPOSE: &'static str = "another purpose";
    }
    let (key, cluster, digest) =
        (fixtures::key(0), rota_core::ClusterId([0; 32]), rota_core::Digest([1; 32]));
    let signature = key.sign(cluster, &Other(digest));
    assert!(key.public().signed(cluster, &Other(digest), &signature));
    assert!(!key.public().signed(cluster, &rota_core::Endorsement(digest), &signature));
}
