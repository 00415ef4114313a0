//! Liars that are caught, honest members that cannot be framed, and the proof that anyone can check.

use std::time::Duration;

use rota_core::files::ClusterFile;
use rota_core::{
    Endorsement, Grant, Offence, Quorums, Settings, Statement, Suspension, Verified, codec,
    fixtures,
};
use rota_dbft::GroupMessage;
use rota_hotstuff::{Claim, Height, Instance, Message as Consensus, Progress, Qc};
use rota_kv::Reply;
use rota_ms::{Dossier, EvidenceFile};
use rota_node::{Answer, Call, Health, Message};
use rota_sim::adversary::Liar;
use rota_sim::workload::bytes;
use rota_sim::{Host, World};

use crate::stage::{Stage, steady};

/// Epochs end only for changes, and members reconnect soon.
fn calm() -> Settings {
    Settings { inactive_after: 4, ..steady() }
}

fn suspension(world: &World, host: Host) -> Option<Suspension> {
    world.latest()?.header().suspensions().get(world.member(host).key).copied()
}

impl Stage {
    /// Has the keyspace's leader vote twice, and leaves it to its own code once it is suspended.
    fn suspend_leader(&mut self) -> Host {
        let liar = self.replicas()[0];
        Liar::DoubleVoter.take_over(liar, &mut self.world);
        self.increment().unwrap();
        self.until(|world| suspension(world, liar).is_some());
        self.world.release(liar);
        self.calm_down();
        liar
    }

    fn evidence(&mut self, host: Host) -> Option<EvidenceFile> {
        match self.call(Call::Evidence(self.world.member(host).key)).unwrap() {
            Answer::Evidence(file) => file,
            other => panic!("{other:?}"),
        }
    }

    fn pinned(&self) -> ClusterFile {
        let header = self.config().header().clone();
        ClusterFile::new(
            header.cluster,
            header.authority,
            header.service_key().unwrap(),
            Vec::new(),
        )
    }

    #[track_caller]
    fn assert_shown(&mut self, liar: Host, offence: Offence) {
        let finding = self.evidence(liar).unwrap().verify(Some(&self.pinned())).unwrap();
        assert_eq!(
            (finding.member, finding.cluster),
            (self.world.member(liar).key, self.config().cluster())
        );
        assert_eq!(finding.suspension.offence, offence);
        assert_eq!(finding.suspension.proof.is_some(), offence != Offence::WitnessedLies);
    }
}

#[test]
fn a_double_voter_loses_its_data_until_it_is_pardoned_and_is_caught_again_after_that() {
    let mut stage = Stage::with(6, calm());
    stage.put_chunks(0..20);
    let epoch = stage.config().epoch();
    let liar = stage.suspend_leader();
    assert_eq!(suspension(&stage.world, liar).unwrap().since, epoch.next());
    let copies: usize = stage.world.nodes().map(|node| stage.items(node).len()).sum();
    assert_eq!((stage.items(liar).len(), copies), (0, 4 * 20));
    assert!(!stage.committee().contains(&liar));
    stage.assert_shown(liar, Offence::TwoVotes);
    assert!(stage.evidence((liar + 1) % 6).is_none());

    let pardon = fixtures::pardon(&stage.world.genesis, liar, stage.config().epoch());
    stage.call(Call::Submit(Box::new(pardon.clone()))).unwrap();
    stage.until(|world| suspension(world, liar).is_none());
    stage.calm_down();
    stage.wait();
    assert!(stage.evidence(liar).is_none() && !stage.items(liar).is_empty());
    assert_eq!(stage.suspend_leader(), liar);
    assert!(stage.call(Call::Submit(Box::new(pardon))).is_err());
}

#[test]
fn what_one_node_has_seen_before_a_pardon_does_not_count_after_it() {
    let mut stage = Stage::with(4, calm());
    let liar = stage.suspend_leader();
    let pardon = fixtures::pardon(&stage.world.genesis, liar, stage.config().epoch());
    stage.call(Call::Submit(Box::new(pardon))).unwrap();
    stage.until(|world| suspension(world, liar).is_none());
    stage.wait();
    assert_eq!(suspension(&stage.world, liar), None);
}

#[test]
fn a_proof_outlasts_every_node_that_was_there() {
    let mut stage = Stage::with(5, calm());
    let liar = stage.suspend_leader();
    for founder in (0..5).filter(|&founder| founder != liar) {
        stage.replace(founder);
        stage.calm_down();
        // A newcomer may have to ask a few members for the proof.
        stage.world.run_for(Duration::from_secs(2)).unwrap();
    }
    stage.world.crash(liar);
    stage.restart(6..10);
    stage.assert_shown(liar, Offence::TwoVotes);

    stage.world.start(liar);
    stage.submit(Grant::Revoke { key: stage.world.member(liar).key });
    stage.until(|world| suspension(world, liar).is_none());
    stage.world.run_for(Duration::from_secs(1)).unwrap();
    let proofs = |node| {
        rota_core::Disk::new(stage.world.store(node)).keys(rota_core::Table::Meta, b"proof/")
    };
    assert!(stage.world.nodes().all(|node| proofs(node).is_empty()));
}

/// The same dossier under a service key of its own, as the founders' stolen keys can endorse one.
fn refounded(mut dossier: Dossier) -> Dossier {
    let Dossier { origin, signed, .. } = &mut dossier;
    let cluster = signed.header.cluster;
    let entropy = &mut *fixtures::env(0).entropy;
    let polynomial = rota_threshold::Polynomial::random(None, Quorums::tolerating(0), entropy);
    origin.first.header.sharing.public = polynomial.commit();
    let endorsement = Endorsement(origin.first.header.digest(cluster));
    let endorse = |n| Verified::sign(&fixtures::key(n), cluster, endorsement.clone()).into_signed();
    origin.endorsements = (0..3).map(endorse).collect();
    signed.header.sharing.public = polynomial.commit();
    signed.signature = rota_threshold::sign(&polynomial.point(0), signed.header.digest(cluster));
    dossier
}

#[test]
fn no_file_that_has_been_changed_frames_another_member() {
    let mut stage = Stage::with(4, calm());
    let liar = stage.suspend_leader();
    let genuine = stage.evidence(liar).unwrap().dossier().unwrap();
    let victim = stage.world.member((liar + 1) % 4).key;
    let mut suspensions = genuine.signed.header.suspensions();
    suspensions
        .suspend(victim, Suspension { proof: None, ..suspension(&stage.world, liar).unwrap() });
    let mut signed = genuine.signed.clone();
    suspensions.store(&mut signed.header.extensions);
    let mut origin = genuine.origin.clone();
    origin.endorsements.truncate(1);
    let refounded = refounded(Dossier {
        member: victim,
        signed: signed.clone(),
        proof: None,
        ..genuine.clone()
    });
    assert!(EvidenceFile::new(&refounded).verify(None).is_ok());
    for (forged, flaw) in [
        (Dossier { member: victim, ..genuine.clone() }, "does not suspend"),
        (Dossier { member: victim, signed, proof: None, ..genuine.clone() }, "has not signed"),
        (refounded, "is not the cluster's"),
        (Dossier { origin, ..genuine.clone() }, "have not endorsed"),
        (Dossier { proof: None, ..genuine.clone() }, "not the one"),
        (Dossier { proof: Some(codec::pack(&7)), ..genuine.clone() }, "not the one"),
    ] {
        let verdict = EvidenceFile::new(&forged).verify(Some(&stage.pinned()));
        assert!(verdict.is_err_and(|it| it.contains(flaw)), "{flaw}: {verdict:?}");
    }
}

#[test]
fn each_lie_of_a_seat_is_caught_and_shown() {
    for (liar, offence) in [
        (Liar::DoubleVoter, Offence::TwoVotes),
        (Liar::BadDealer, Offence::InvalidLog),
        (Liar::Grinder, Offence::FalseCoin),
        (Liar::Withholder, Offence::WitnessedLies),
    ] {
        let mut stage = Stage::with(4, Settings { epoch: Duration::from_secs(1), ..calm() });
        liar.take_over(0, &mut stage.world);
        stage.until(|world| suspension(world, 0).is_some());
        stage.assert_shown(0, offence);
        stage.until(|world| !world.latest().unwrap().member(world.member(0).key).unwrap().active);
    }
}

#[test]
fn a_timeout_that_hides_what_its_signer_has_voted_on_is_caught() {
    let mut stage = Stage::with(4, calm());
    let tap = stage.lose(|_, _, _| false);
    (0..3).for_each(|_| drop(stage.increment().unwrap()));
    stage.let_commit();
    let (group, cluster) = (stage.group(), stage.config().cluster());
    let certified = tap.collect(|_, _, message| match message {
        Message::Dbft(rota_dbft::Message {
            body: GroupMessage::Consensus { message, .. }, ..
        }) => match &**message {
            Consensus::Proposal(block) if block.position.n > 0 => Some(block.justify.clone()),
            _ => None,
        },
        _ => None,
    });
    let (first, last): (&Qc, &Qc) = (&certified[0], &certified[certified.len() - 1]);
    assert!(first.position.n + 1 < last.position.n);
    let (&seat, _) = last.votes.first_key_value().unwrap();
    let liar = stage.replicas()[usize::from(seat)];
    let id = rota_dbft::instance_id(cluster, group.id);
    let instance = Instance::new(cluster, id, group.keys().collect(), stage.config().version());
    let view = last.position.view;
    let signature =
        instance.sign(&fixtures::key(liar), Claim::Timeout { view, high: first.position });
    let progress = Progress { view, high: first.clone(), height: Height(0) };
    let message = Box::new(Consensus::Timeout { progress, signature });
    let body = GroupMessage::Consensus { has_ended: false, message };
    stage.world.impersonate(liar);
    stage.world.forge(
        liar,
        (liar + 1) % 4,
        Message::Dbft(rota_dbft::Message { group: group.id, body }),
    );
    stage.until(|world| suspension(world, liar).is_some());
    stage.assert_shown(liar, Offence::FalseTimeout);
}

#[test]
fn without_a_spare_a_suspended_member_still_makes_up_quorums_and_may_refill() {
    let mut stage = Stage::with(4, calm());
    let liar = stage.suspend_leader();
    stage.world.wipe(liar);
    stage.world.start(liar);
    stage.until(|world| {
        world.health(liar) == Some(Health::Ready)
            && world.latest().unwrap().has_member(world.member(liar))
    });
    stage.calm_down();
    stage.world.crash((liar + 1) % 4);
    // Across the handover that the crash brings about.
    for round in 2..8 {
        assert_eq!(stage.increment(), Ok(Reply::Number(round)));
        stage.put(round as u64).unwrap();
        assert_eq!(stage.get(), Ok(Some(bytes(round as u64))));
        stage.world.run_for(Duration::from_secs(1)).unwrap();
    }
    assert_eq!(stage.config().body().ring.active(), 2);
    assert!(suspension(&stage.world, liar).is_some());
}

#[test]
fn a_framer_has_nobody_suspended_who_forgets_proposals_or_wakes_on_an_old_disk() {
    let mut stage = Stage::with(4, Settings { epoch: Duration::from_secs(2), ..steady() });
    stage.world.weather().sync = Duration::from_millis(30);
    Liar::Framer.take_over(stage.replicas()[3], &mut stage.world);
    let sleeper = stage.replicas()[0];
    let snapshot = stage.world.snapshot(sleeper);
    for round in 1..=6 {
        let victim = stage.replicas()[round as usize % 3];
        stage.world.ambush(victim, rota_sim::Subject::Proposals);
        assert_eq!(stage.increment(), Ok(Reply::Number(round)));
        stage.world.run_for(Duration::from_secs(1)).unwrap();
    }
    // It led the first view, and would propose and vote there again.
    stage.world.restore(sleeper, snapshot);
    stage.world.start(sleeper);
    assert_eq!(stage.increment(), Ok(Reply::Number(7)));
    stage.calm_down();
    stage.wait();
    assert_eq!(stage.world.counted("old snapshots found"), 1);
    assert!(stage.world.counted(Liar::Framer.deeds()) > 20 && stage.world.counted("ambushes") > 0);
    assert!(stage.world.configs().all(|it| it.header().suspensions().iter().next().is_none()));
}
