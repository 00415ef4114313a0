//! A horizon is never later than what was surveyed, and never earlier than what was collected.

use std::time::Duration;

use rota_core::Consistency::Strong;
use rota_core::{Disk, Role, Settings, Stamp, fixtures};
use rota_dbqs::{
    Action, Call as Storage, Count, Message as Dbqs, ObjectName, Part, Record, Reply, Want,
};
use rota_node::{Answer, Call, Failure, Message};
use rota_sim::Host;
use rota_sim::adversary::{Act, Adversary};
use rota_sim::workload::bytes;

use crate::stage::{A_WHILE, Stage, is_anti_entropy, steady};
use crate::tombstones::{Denier, GRACE, Hoarder, delete_and_collect, stocked};

fn is_pulled(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Pulled { .. }))
}

fn is_request(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Requests(_)))
}

fn read(stage: &mut Stage, name: &ObjectName) -> Option<bytes::Bytes> {
    match stage.call(Call::Dbqs(Storage::GetObject(name.clone()))) {
        Ok(Answer::Value(value)) => value,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_pass_that_a_liar_has_drawn_out_denies_nothing_that_was_written_meanwhile() {
    let mut stage = stocked();
    stage.world.run_for(GRACE).unwrap();
    stage.world.corrupt(0, "denials", Box::new(Denier));
    // Node 3's pass finishes with node 1, and waits for one of the others.
    stage.lose(|from, to, message| {
        to == 3 && (is_request(message) || from != 1 && is_pulled(message))
    });
    stage.world.run_for(GRACE).unwrap();
    let name =
        ObjectName::new("later".into(), [stage.world.member(stage.admin).key].into()).unwrap();
    let put = Call::Dbqs(Storage::PutObject(name.clone(), Some(bytes(2))));
    stage.world.release(0);
    stage.call(put).unwrap();
    stage.world.corrupt(0, "denials", Box::new(Denier));
    stage.world.run_for(GRACE).unwrap();

    stage.world.heal();
    stage.world.delay(2, 3, GRACE / 8);
    stage.world.run_for(4 * GRACE).unwrap();
    assert_eq!(read(&mut stage, &name), Some(bytes(2)));
}

/// Node 0 has kept a deleted object and row. Node 1 has been replaced by a node that has yet to fill, and
/// node 2 is revoked. Returns what was kept, and the node that is unfilled.
fn before_a_second_replacement() -> (Stage, Vec<Record>, Host) {
    let mut stage = stocked();
    let kept = rota_dbqs::stored_records(&Disk::new(stage.world.store(0))).collect();
    delete_and_collect(&mut stage, 0..4);
    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(Vec::new())));
    let unfilled = stage.world.hosts();
    stage.lose(move |from, _, message| from == unfilled && is_anti_entropy(message));
    stage.replace(1);
    stage.until(|world| world.latest().unwrap().body().handovers.is_empty());
    (stage, kept, unfilled)
}

#[test]
fn a_deleted_value_stays_deleted_through_replacements_in_quick_succession() {
    let (mut stage, kept, unfilled) = before_a_second_replacement();
    // Of the newcomer's sources, only node 3 has a horizon.
    let newcomer = unfilled + 1;
    stage.lose(move |from, to, message| {
        from == unfilled && is_anti_entropy(message)
            || (from, to) == (2, newcomer) && is_pulled(message)
    });
    stage.replace(2);
    stage.until(|world| world.latest().unwrap().body().handovers.is_empty());

    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(kept)));
    stage.world.cut(3, newcomer, A_WHILE);
    stage.wait();
    assert_eq!(stage.items(newcomer), []);
    assert_eq!(stage.get(), Ok(None));
}

#[test]
fn a_newcomer_takes_no_deleted_value_on_the_word_of_a_group_that_has_yet_to_fill() {
    /// Hoards towards its own group, and shows its successors nothing.
    struct TwoFaced(Hoarder, Hoarder);

    impl Adversary for TwoFaced {
        fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
            match message {
                Message::Dbqs(Dbqs::Pull { group, source, .. }) if group == source => {
                    self.0.receive(from, message, act)
                }
                _ => self.1.receive(from, message, act),
            }
        }
    }

    let (mut stage, kept, unfilled) = before_a_second_replacement();
    stage.world.corrupt(0, "hoarding", Box::new(TwoFaced(Hoarder(kept), Hoarder(Vec::new()))));
    let newcomer = unfilled + 1;
    let tap = stage.lose(move |from, to, message| match *message {
        Message::Dbqs(Dbqs::Pull { .. }) => from == unfilled,
        Message::Dbqs(Dbqs::Pulled { group, source, .. }) => {
            (from, to) == (3, newcomer) && group == source
        }
        _ => false,
    });
    stage.replace(2);
    stage.wait();
    let is_poll = |message: &Message| {
        matches!(message, Message::Dbqs(Dbqs::Pull { want: Want::Unless(..), .. }))
    };
    assert!(tap.count(|from, _, message| from == newcomer && is_poll(message)) > 0);
    assert_eq!(stage.items(newcomer), []);
}

#[test]
fn a_newcomer_that_answers_ahead_of_its_handover_denies_what_was_deleted() {
    let mut stage = stocked();
    let written = stage.world.date();
    delete_and_collect(&mut stage, 0..4);
    let newcomer = stage.world.hosts();
    let tap = stage.lose(|_, _, message| {
        matches!(message, Message::Dbqs(Dbqs::Pull { want: Want::Survey(_), .. }))
    });
    stage.replace(3);
    stage.world.cut(0, stage.admin, A_WHILE);
    assert_eq!(stage.get(), Ok(None));
    let horizons = tap.collect(|from, _, message| match message {
        Message::Dbqs(Dbqs::Replies(replies)) if from == newcomer => match replies[..] {
            [(_, Reply::Absent(horizon))] => Some(horizon),
            _ => None,
        },
        _ => None,
    });
    assert!(horizons.into_iter().min().unwrap() > written);
}

#[test]
fn a_tombstone_that_is_collected_between_its_listing_and_its_fetch_still_deletes() {
    let mut stage = stocked();
    stage.world.crash(0);
    stage.call(Call::Dbqs(Storage::PutObject(stage.object(), None))).unwrap();
    let is_tombstone = |message: &Message| {
        matches!(message, Message::Dbqs(Dbqs::Pulled { part: Part::Record(Some(_)), .. }))
    };
    stage.lose(move |_, to, message| to == 0 && is_tombstone(message));
    stage.world.start(0);
    stage.world.run_for(Duration::from_secs(1)).unwrap();
    // No later pass gets anywhere.
    stage.lose(move |from, to, message| match message {
        Message::Dbqs(Dbqs::Pull { want: Want::Survey(span), .. }) => {
            from == 0 && span.first < span.last
        }
        _ => to == 0 && is_tombstone(message),
    });
    stage.world.run_for(8 * GRACE).unwrap();
    assert!(!stage.items(0).contains(&stage.object().key()));
}

#[test]
fn a_dead_version_that_outranks_a_live_one_hides_it_from_no_reader() {
    let settings = Settings { f: 2, f_ms: 2, tombstone_grace: GRACE, ..steady() };
    let mut stage = Stage::with(7, settings);
    let faulty = stage.world.add_client(Role::Writer).unwrap();
    let writers = [stage.admin, faulty].map(|client| stage.world.member(client).key);
    let name = ObjectName::new("shared".into(), writers.into()).unwrap();
    stage.lose(|_, to, message| {
        (to == 2 || to == 3) && is_request(message) || is_anti_entropy(message)
    });
    stage.call(Call::Dbqs(Storage::PutObject(name.clone(), Some(bytes(1))))).unwrap();

    let epoch = stage.config().epoch();
    stage.submit(rota_core::Grant::Revoke { key: fixtures::member(99).key });
    stage.until(|world| world.latest().unwrap().epoch() > epoch);
    // A reader takes no version from an epoch that it has not heard of.
    stage.call(Call::Status).unwrap();
    let author = fixtures::author(&stage.world.genesis, faulty, Role::Writer);
    let backdated = Record::object(
        &author,
        name.clone(),
        Count { epoch: epoch.next(), counter: 1 },
        Some(bytes(2)),
    );
    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(vec![backdated])));
    stage.world.corrupt(1, "denials", Box::new(Denier));
    stage.lose(|_, _, message| is_anti_entropy(message));
    (5..7).for_each(|node| stage.world.delay(node, stage.admin, Duration::from_millis(100)));
    assert_eq!(read(&mut stage, &name), Some(bytes(1)));
}

#[test]
fn no_write_completes_in_a_group_whose_predecessor_can_still_answer_a_read() {
    /// Acknowledges every write and finds nothing, for any group.
    struct Obliging;

    impl Adversary for Obliging {
        fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
            let Message::Dbqs(Dbqs::Requests(requests)) = message else { return Some(message) };
            let replies = requests.iter().map(|request| match request.action {
                Action::Write(_) => (request.id, Reply::Stored),
                _ => (request.id, Reply::Absent(Stamp(0))),
            });
            act.send(from, Message::Dbqs(Dbqs::Replies(replies.collect())));
            None
        }
    }

    let mut stage = Stage::with(4, Settings { lease: Duration::from_mins(5), ..steady() });
    let reader = stage.world.add_client(Role::Reader).unwrap();
    stage.policy(&[]);
    stage.submit(rota_core::Grant::Revoke { key: stage.world.member(3).key });
    stage.wait();
    assert_eq!(stage.get_row(reader, Strong), Ok(Vec::new()));
    stage.world.corrupt(0, "denials", Box::new(Obliging));
    // Nodes 2 and 3 and the reader do not hear of the Config in which node 3 is replaced.
    stage.lose(move |from, to, message| {
        use rota_ms::{EpochMessage::Concluded, Message::InEpoch};
        let Message::Ms(message) = message else { return false };
        [2, 3, reader].contains(&to)
            && (message.is_about_configs()
                || from < 2 && matches!(message, InEpoch(_, Concluded(it)) if it.partial.is_some()))
    });
    stage.join();
    stage.call(Call::Status).unwrap();
    let write = stage.put_column(stage.admin, Strong, "a", 1);
    assert_eq!(stage.get_row(reader, Strong), Ok(Vec::new()));
    assert!(matches!(write, Err(Failure::TimedOut { had_lease: true, .. })), "{write:?}");
}
