//! Calls that start together, whose reads go to a bare quorum first.

use std::time::Duration;

use bytes::Bytes;
use rota_dbft::GroupMessage;
use rota_dbqs::{Action, Call as Storage, Message as Dbqs};
use rota_kv::{Query, Reply};
use rota_node::{Answer, Call, Message};
use rota_sim::workload::{bytes, keys};

use crate::stage::{A_WHILE, Stage, steady};

fn actions(message: &Message) -> Vec<Action> {
    let Message::Dbqs(Dbqs::Requests(requests)) = message else { return Vec::new() };
    requests.iter().map(|request| request.action.clone()).collect()
}

fn is_query(message: &Message) -> bool {
    matches!(
        message,
        Message::Dbft(rota_dbft::Message {
            body: GroupMessage::Read(_) | GroupMessage::DigestRead(_),
            ..
        })
    )
}

impl Stage {
    fn together(&mut self, call: Call, times: usize) -> Vec<Answer> {
        let ids: Vec<_> =
            (0..times).map(|_| self.world.begin(self.admin, call.clone(), A_WHILE)).collect();
        let answer = |id| loop {
            match self.world.take_result(self.admin, id) {
                Some(result) => return result.unwrap(),
                None => self.world.run_for(A_WHILE / 1000).unwrap(),
            }
        };
        ids.into_iter().map(answer).collect()
    }

    #[track_caller]
    fn assert_gets_together(&mut self, times: usize, value: &Bytes) {
        for answer in self.together(Call::Dbqs(Storage::GetObject(self.object())), times) {
            assert!(matches!(answer, Answer::Value(Some(found)) if found == value));
        }
    }

    #[track_caller]
    fn assert_counts_together(&mut self, count: &str) {
        for answer in self.together(keys::query(0, &Query::Get("n".into())), 2) {
            let reply = keys::reply(answer).unwrap().0.unwrap();
            assert!(matches!(reply, Reply::Value(Some(entry)) if entry.value == count));
        }
    }
}

fn written() -> Stage {
    let mut stage = Stage::with(4, steady());
    stage.put(1).unwrap();
    stage.increment().unwrap();
    stage.wait();
    stage
}

#[test]
fn three_members_are_asked_and_one_sends_the_object() {
    let mut stage = written();
    let tap = stage.lose(|_, _, _| false);
    stage.assert_gets_together(2, &bytes(1));
    stage.assert_counts_together("1");
    let asked = tap.collect(|_, _, message| Some(actions(message))).concat();
    let whole = asked.iter().filter(|action| matches!(action, Action::Read(_))).count();
    assert_eq!((whole, asked.len(), tap.count(|_, _, message| is_query(message))), (2, 6, 3));
}

#[test]
fn a_member_that_missed_a_write_hides_it_from_no_glance() {
    let mut stage = written();
    for value in 2..30 {
        let missing = value as usize % 4;
        stage.lose(move |_, to, message| to == missing && !actions(message).is_empty());
        stage.put(value).unwrap();
        stage.wait();
        stage.world.heal();
        stage.assert_gets_together(2, &bytes(value));
    }
}

#[test]
fn a_dead_member_is_left_out_once_it_has_held_a_read_up() {
    let mut stage = written();
    stage.world.crash(0);
    let tap = stage.lose(|_, _, _| false);
    for _ in 0..20 {
        stage.assert_gets_together(2, &bytes(1));
        stage.assert_counts_together("1");
    }
    // Once in the quorum, and once more when all are asked.
    let asked =
        |is_read: fn(&Message) -> bool| tap.count(|_, to, message| to == 0 && is_read(message));
    assert_eq!([asked(is_query), asked(|message| !actions(message).is_empty())], [2, 2]);
}

#[test]
fn large_objects_that_are_read_together_come_one_in_a_message() {
    let (mut stage, value) = (written(), Bytes::from(vec![7; 1 << 20]));
    stage.call(Call::Dbqs(Storage::PutObject(stage.object(), Some(value.clone())))).unwrap();
    stage.wait();
    let tap = stage.lose(|_, _, _| false);
    stage.assert_gets_together(12, &value);
    let objects = tap.collect(|_, _, message| {
        let Message::Dbqs(Dbqs::Replies(replies)) = message else { return None };
        let objects =
            replies.iter().filter(|(_, reply)| matches!(reply, rota_dbqs::Reply::Record(_)));
        Some(objects.count()).filter(|&count| count > 0)
    });
    assert_eq!(objects, [1; 12]);
}

#[test]
fn a_member_that_answers_just_in_time_is_left_out() {
    let mut stage = written();
    let tap = stage.lose(|_, _, _| false);
    stage.world.delay(0, stage.admin, Duration::from_millis(25));
    for _ in 0..20 {
        stage.assert_gets_together(2, &bytes(1));
        stage.assert_counts_together("1");
    }
    let asked =
        |is_read: fn(&Message) -> bool| tap.count(|_, to, message| to == 0 && is_read(message));
    assert_eq!([asked(is_query), asked(|message| !actions(message).is_empty())], [1, 1]);
}

#[test]
fn glances_go_on_after_a_stall_has_made_most_members_suspect() {
    let mut stage = written();
    (0..4).for_each(|node| stage.world.delay(node, stage.admin, Duration::from_millis(500)));
    stage.assert_gets_together(2, &bytes(1));
    stage.world.heal();
    let tap = stage.lose(|_, _, _| false);
    stage.assert_gets_together(2, &bytes(1));
    let asked = tap.collect(|_, _, message| Some(actions(message))).concat();
    assert_eq!(asked.iter().filter(|action| matches!(action, Action::Read(_))).count(), 2);
}

#[test]
fn a_lone_read_asks_all_members_unless_reads_follow_in_quick_succession() {
    let mut stage = written();
    let members_asked = |stage: &mut Stage| {
        let tap = stage.lose(|_, _, _| false);
        stage.world.begin(stage.admin, keys::query(0, &Query::Get("n".into())), A_WHILE);
        stage.world.run_for(Duration::from_millis(15)).unwrap();
        tap.count(|_, _, message| is_query(message))
    };
    let asked: Vec<_> = (0..20).map(|_| members_asked(&mut stage)).collect();
    assert_eq!(asked, [&[4; 16][..], &[3; 4]].concat());
    stage.wait();
    assert_eq!(members_asked(&mut stage), 4);
}
