//! The switch between attested storage's states, and its key.

use std::time::Duration;

use rota_core::{Disk, Grant, Refusal, Role, Setting, Settings, Table, fixtures};
use rota_dbqs::{Count, Record};
use rota_node::modes::attested::{self, Body, Call as Order, Receipt, SignRequest, State, Switch};
use rota_node::{Answer, Call, Failure, Message};
use rota_sim::Host;
use rota_sim::adversary::FalseAttestor;
use rota_sim::workload::attested::name;
use rota_sim::workload::bytes;

use crate::stage::{A_WHILE, Stage, steady};

fn attesting(founders: usize, settings: Settings) -> Stage {
    Stage::with(founders, Settings { f_attested: 2, ..settings })
}

impl Stage {
    #[track_caller]
    fn attest(&mut self, order: Order) -> Box<Receipt> {
        match self.call(Call::Attested(order)) {
            Ok(Answer::Receipt(receipt)) => receipt,
            other => panic!("{other:?}"),
        }
    }

    pub fn state(&mut self) -> State {
        self.attest(Order::State).answer.attestation.state
    }

    fn tell_attestors(&mut self, from: Host, token: Option<attested::Token>, body: Body) {
        let birth = self.config().header().attestors.as_ref().unwrap().birth;
        for to in 0..7 {
            self.world.forge(
                from,
                to,
                Message::Attested(Box::new(attested::Message { birth, token, body: body.clone() })),
            );
        }
        self.wait();
    }
}

#[test]
fn no_member_signs_a_switch_without_an_admins_vote_or_before_its_time() {
    let mut stage = attesting(7, steady());
    let writer = stage.world.add_client(Role::Writer).unwrap();
    let refusal =
        stage.world.call(writer, Call::Attested(Order::Degrade("why".into())), A_WHILE).unwrap();
    assert_eq!(refusal.err(), Some(Failure::Refused(Refusal::LacksRole(Role::Admin))));

    let author = fixtures::author(&stage.world.genesis, writer, Role::Writer);
    let alarm = attested::Alarm { period: 0, reason: "why".into() };
    let alarm = rota_core::Verified::sign(&author.key, author.cluster, alarm).into_signed();
    let tap = stage.lose(|_, _, _| false);
    for (liar, alarm) in [(0, None), (1, Some(Box::new((alarm, author.credential))))] {
        let sign_request = Box::new(SignRequest::Switch(Switch { period: 0 }, alarm));
        stage.tell_attestors(
            liar,
            None,
            Body::Sign { nonce: rota_core::Digest([0; 32]), sign_request },
        );
    }
    let made_up = attested::Token {
        switch: Switch { period: 0 },
        signature: rota_core::ServiceSignature([7; 48]),
    };
    stage.tell_attestors(0, Some(made_up), Body::Switched);
    assert_eq!(tap.count(|_, _, message| matches!(message, Message::Attested(it) if matches!(it.body, Body::Partial { .. }))), 0);
    assert_eq!(stage.state(), State::Masking);
}

#[test]
fn the_schedule_switches_and_a_restart_does_not_switch_back() {
    let mut stage =
        attesting(7, Settings { attested_masking: Duration::from_secs(20), ..steady() });
    assert_eq!(stage.state(), State::Masking);
    stage.world.run_for(Duration::from_secs(22)).unwrap();
    stage.submit(Grant::Set {
        serial: 1,
        settings: vec![Setting::AttestedMasking(Duration::from_hours(1))],
    });
    stage.calm_down();
    stage.restart(0..7);
    assert_eq!(stage.state(), State::Dissemination);
}

#[test]
fn a_recovery_reshares_the_key_returns_to_masking_and_voids_the_token_and_the_old_certificates() {
    let mut stage = attesting(7, steady());
    let shares = |stage: &Stage| Disk::new(stage.world.store(6)).keys(Table::Secrets, b"attested.");
    let (first, first_shares, tap) = (stage.config(), shares(&stage), stage.lose(|_, _, _| false));
    stage.attest(Order::Degrade("why".into()));
    stage.attest(Order::Put(name(0), bytes(1)));
    let receipt = stage.attest(Order::Get(name(0)));
    let old = tap.collect(|_, _, message| match message {
        Message::Attested(it) if matches!(it.body, Body::Store { .. }) => Some((**it).clone()),
        _ => None,
    });

    stage.recover();
    let (was, is) = (
        first.header().attestors.clone().unwrap(),
        stage.config().header().attestors.clone().unwrap(),
    );
    assert!(was.key() == is.key() && was.sharing.public != is.sharing.public);
    assert!(shares(&stage).len() == 1 && shares(&stage) != first_shares);
    assert!(receipt.is_genuine(&name(0), &stage.config().header().service_key().unwrap()));

    // Two liars, and a member that misses the next write, then have the certified copy.
    for liar in [0, 1] {
        stage.world.corrupt(liar, FalseAttestor::DEEDS, Box::<FalseAttestor>::default());
    }
    stage.tell_attestors(3, old[0].token, old[0].body.clone());
    assert_eq!(stage.state(), State::Masking);
    stage.lose(|_, to, message| to == 2 && matches!(message, Message::Attested(it) if matches!(it.body, Body::Store { is_write_back: false, .. } | Body::Storage(_))));
    stage.attest(Order::Put(name(0), bytes(2)));
    stage.attest(Order::Degrade("why".into()));
    for slow in 5..7 {
        (0..5).for_each(|to| stage.world.delay(slow, to, Duration::from_millis(100)));
    }
    assert_eq!(stage.attest(Order::Get(name(0))).answer.value, Some(bytes(2)));
}

#[test]
fn a_mode_that_the_cluster_is_too_small_for_is_refused_with_the_number() {
    let mut stage = Stage::with(4, steady());
    assert_eq!(stage.call(Call::Attested(Order::State)).err(), Some(Failure::Off));
    for (setting, needed) in
        [(Setting::FAttested(2), 7), (Setting::MobileModel(rota_core::MobileModel::Cum), 5)]
    {
        let certificate = fixtures::certificate(
            &stage.world.genesis,
            Grant::Set { serial: 1, settings: vec![setting] },
        );
        let refusal = stage.call(Call::Submit(Box::new(certificate.into_signed()))).err();
        assert_eq!(refusal, Some(Failure::BadCertificate(Refusal::TooFewMembers(needed))));
    }
}

#[test]
fn attested_storage_stays_on_and_registers_keep_their_terms() {
    let mut stage =
        attesting(7, Settings { mobile_model: rota_core::MobileModel::Cam, ..steady() });
    for (setting, refusal) in
        [(Setting::FAttested(0), Refusal::StaysOn), (Setting::MobileF(2), Refusal::InUse)]
    {
        let certificate = fixtures::certificate(
            &stage.world.genesis,
            Grant::Set { serial: 1, settings: vec![setting] },
        );
        assert_eq!(
            stage.call(Call::Submit(Box::new(certificate.into_signed()))).err(),
            Some(Failure::BadCertificate(refusal))
        );
    }
}

#[test]
fn a_delegate_passes_on_no_write_that_is_not_a_signed_object() {
    let mut stage = attesting(7, steady());
    let (tap, admin) = (stage.lose(|_, _, _| false), stage.admin);
    let author = fixtures::author(&stage.world.genesis, admin, Role::Admin);
    let count = Count { epoch: stage.config().epoch(), counter: 1 };
    let Record::Object(head, _) = Record::object(&author, name(0), count, Some(bytes(1))) else {
        panic!()
    };
    let order = attested::Order::Write(Record::Object(head, bytes(2)));
    stage.tell_attestors(admin, None, Body::Order { salt: [0; 16], order });
    let sent = |is: fn(&Body) -> bool| {
        tap.count(|_, _, message| matches!(message, Message::Attested(it) if is(&it.body)))
    };
    assert_eq!(
        (
            sent(|body| matches!(body, Body::Refused { .. })),
            sent(|body| matches!(body, Body::Store { .. }))
        ),
        (7, 0)
    );
}

#[test]
fn a_node_that_dies_in_its_turn_is_passed_over_and_attested_storage_then_switches() {
    let mut stage = Stage::with(8, Settings { f_attested: 2, ..steady() });
    stage.call(Call::Order(rota_node::Order::Refresh(1))).unwrap();
    stage.until(|world| world.latest().unwrap().body().carry_over.refresh.turn().is_some());
    let member = stage.config().body().carry_over.refresh.turn().unwrap().member;
    stage.world.crash(stage.world.host_of(member.key).unwrap());
    stage.submit(Grant::Set { serial: 1, settings: vec![Setting::Epoch(Duration::from_secs(1))] });
    stage.until(|world| world.latest().unwrap().body().carry_over.refresh.round.is_none());
    stage.wait();
    assert_eq!((stage.recoveries(), stage.config().body().carry_over.refresh.clean), (7, 0));
    assert_eq!(stage.state(), State::Dissemination);
}

#[test]
fn a_member_whose_lease_has_run_out_stores_nothing() {
    let lease = Duration::from_secs(2);
    let mut stage = attesting(7, Settings { lease, ..steady() });
    stage.attest(Order::Put(name(0), bytes(1)));
    stage.lose(|_, to, message| to == 3 && matches!(message, Message::Ms(_)));
    stage.world.run_for(2 * lease).unwrap();
    assert!(!stage.world.node(3).unwrap().is_leased());

    // The other six are a quorum, and their delegate asks all seven.
    stage.attest(Order::Put(name(1), bytes(2)));
    stage.wait();
    let names = |node| Disk::new(stage.world.store(node)).keys(Table::AnnexValues, &[]).len();
    assert_eq!([2, 3].map(names), [2, 1]);
}
