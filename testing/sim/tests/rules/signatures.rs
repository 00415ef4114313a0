//! \[S51\] A replica may go by the connection that a bundle has come over, and passes on only what is signed.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Role, Signed, Verified, codec, fixtures};
use rota_dbft::{Action, Bundle, Command, GroupMessage, ItemName, Request, RequestId};
use rota_hotstuff::Message as Consensus;
use rota_kv::{Operation, Put, Reply, Txn};
use rota_node::Message;
use rota_sim::Host;
use rota_sim::workload::keys;

use crate::stage::{A_WHILE, Stage, steady};

fn consensus(message: &Message) -> Option<&Consensus> {
    match message {
        Message::Dbft(rota_dbft::Message {
            body: GroupMessage::Consensus { message, .. }, ..
        }) => Some(message),
        _ => None,
    }
}

fn is_timeout(_: Host, _: Host, message: &Message) -> bool {
    matches!(consensus(message), Some(Consensus::Timeout { .. }))
}

impl Stage {
    fn put_by(&self, author: Host, number: u64) -> Signed<Bundle> {
        let author = fixtures::author(&self.world.genesis, author, Role::Writer);
        let put = Operation::Txn(Txn::new().then(Put::new(number.to_be_bytes(), "")));
        let request = Request {
            id: RequestId { session: [0; 12], number },
            name: ItemName::new(rota_kv::SERVICE, &keys::name(0)),
            action: Action::Execute { seen: 0, operation: codec::pack(&put) },
        };
        let (group, credential) = (self.group().id, author.credential);
        let bundle = Bundle { group, credential, serial: 0, requests: vec![request] };
        Verified::sign(&author.key, author.cluster, bundle).into_signed()
    }

    /// A put in the name of `author`, whose signature is of another bundle.
    fn badly_signed(&self, author: Host) -> Bytes {
        let mut signed = self.put_by(author, 0);
        signed.body.serial += 1;
        codec::pack(&Command::Bundle(Box::new(signed)))
    }

    fn send_command(&mut self, from: Host, to: &[Host], command: &Bytes) {
        let (group, body) = (self.group().id, GroupMessage::Order(command.clone()));
        let message = Message::Dbft(rota_dbft::Message { group, body });
        to.iter().for_each(|&to| self.world.forge(from, to, message.clone()));
    }
}

#[test]
fn a_flood_of_waiting_requests_gets_no_more_acknowledgements_than_a_client_can_use() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    let (flooder, follower) = (stage.admin, stage.replicas()[1]);
    let tap = stage.lose(|_, _, message| consensus(message).is_some());
    let author = fixtures::author(&stage.world.genesis, flooder, Role::Writer);
    for serial in 0..6 {
        let mut bundle = stage.put_by(flooder, serial).body;
        bundle.requests = vec![bundle.requests[0].clone(); 1000];
        let signed = Verified::sign(&author.key, author.cluster, bundle).into_signed();
        stage.send_command(flooder, &[follower], &codec::pack(&Command::Bundle(Box::new(signed))));
    }
    stage.world.run_for(Duration::from_millis(450)).unwrap();
    let batches = tap.collect(|from, _, message| match message {
        Message::Dbft(rota_dbft::Message { body: GroupMessage::Working(ids), .. }) => {
            (from == follower).then_some(ids.len())
        }
        _ => None,
    });
    // The first round may have come before all of them were slow.
    assert!(batches.ends_with(&[1024; 4]), "{batches:?}");
}

#[test]
fn a_bad_signature_deposes_no_leader_and_holds_up_no_other_client() {
    for receivers in [0..1, 1..4, 0..4] {
        let mut stage = Stage::with(4, steady());
        let forger = stage.world.add_client(Role::Writer).unwrap();
        stage.increment().unwrap();
        let tap = stage.lose(|_, _, _| false);
        let command = stage.badly_signed(forger);
        stage.send_command(forger, &stage.replicas()[receivers], &command);
        let increment = keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
        let answer = stage.world.call(stage.admin, increment, Duration::from_millis(140));
        assert_eq!(keys::reply(answer.unwrap().unwrap()).unwrap().0, Ok(Reply::Number(2)));
        stage.wait();
        assert_eq!((tap.count(is_timeout), stage.count_keys()), (0, Ok(1)));
    }
}

#[test]
fn only_its_authors_own_connection_vouches_for_a_bundle() {
    for is_from_a_member in [true, false] {
        let mut stage = Stage::with(4, steady());
        let [victim, other] = [(); 2].map(|()| stage.world.add_client(Role::Writer).unwrap());
        stage.increment().unwrap();
        stage.wait();
        // The leader's own proposal is lost, and one with the counterfeit takes its place.
        let is_proposal = |it: &Message| matches!(consensus(it), Some(Consensus::Proposal(_)));
        let tap = stage.lose(move |_, _, message| is_proposal(message));
        let increment = keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
        stage.world.begin(stage.admin, increment, A_WHILE);
        stage.until(|_| tap.count(|_, _, message| is_proposal(message)) > 0);
        let mut proposal = tap.collect(|_, _, it| is_proposal(it).then(|| it.clone())).remove(0);
        let (command, replicas) = (stage.badly_signed(victim), stage.replicas());
        if let Message::Dbft(rota_dbft::Message { body, .. }) = &mut proposal
            && let GroupMessage::Consensus { message, .. } = body
            && let Consensus::Proposal(block) = &mut **message
        {
            block.payload = codec::pack(&[&command][..]);
        }
        let (leader, followers) = (replicas[0], &replicas[1..]);
        let tap = stage.lose(|_, _, _| false);
        stage.send_command(if is_from_a_member { leader } else { other }, followers, &command);
        stage.world.run_for(Duration::from_millis(30)).unwrap();
        followers.iter().for_each(|&to| stage.world.forge(leader, to, proposal.clone()));
        stage.world.run_for(Duration::from_millis(60)).unwrap();
        let is_vote = |it: &Message| matches!(consensus(it), Some(Consensus::Vote { .. }));
        assert_eq!(tap.count(|from, _, it| from != leader && is_vote(it)), 0);
    }
}

#[test]
fn a_large_batch_is_checked_by_a_job_and_its_bad_signature_is_not_proposed() {
    let mut stage = Stage::with(4, steady());
    let [honest, forger] = [(); 2].map(|()| stage.world.add_client(Role::Writer).unwrap());
    stage.increment().unwrap();
    stage.wait();
    let (tap, leader) = (stage.lose(|_, _, _| false), stage.replicas()[0]);
    // They all arrive at once, and so gather behind the first one's block.
    stage.world.pause(leader, Duration::from_millis(50));
    for number in 1..=100 {
        let command = codec::pack(&Command::Bundle(Box::new(stage.put_by(honest, number))));
        stage.send_command(honest, &[leader], &command);
    }
    stage.world.run_for(Duration::from_millis(25)).unwrap();
    let forged = stage.badly_signed(forger);
    stage.send_command(forger, &[leader], &forged);
    // Nothing is checked for being slow until 150 ms after it has arrived.
    stage.world.run_for(Duration::from_millis(140)).unwrap();
    let proposed = tap.collect(|_, _, message| match consensus(message) {
        Some(Consensus::Proposal(block)) => codec::unpack::<Vec<Bytes>>(&block.payload).ok(),
        _ => None,
    });
    let proposed: BTreeSet<_> = proposed.into_iter().flatten().collect();
    assert!(proposed.len() == 100 && !proposed.contains(&forged), "{}", proposed.len());
    stage.wait();
    assert_eq!(tap.count(is_timeout), 0);
}
