//! Lies about the time, and about the need for upkeep.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{GroupId, Verified, codec};
use rota_dbft::{Bundle, Chore, Command, GroupMessage, Idle, Reading, Readings};
use rota_hotstuff::Height;
use rota_node::Message;

use super::{Act, Adversary};
use crate::Host;
use crate::wiretap::command_in;

const LEAP: Duration = Duration::from_hours(24);

/// Answers the readings that it hears with its own, which say that a day has passed or no time at all. It has
/// others' readings ordered again when they are old, and asks for chores and checkpoints that nothing calls for.
#[derive(Default)]
pub struct Timekeeper {
    heard: Vec<Command>,
}

fn order(group: GroupId, command: &Command, act: &mut Act) {
    let (members, me) = (act.config.group(group), act.me.key);
    let message = rota_dbft::Message { group, body: GroupMessage::Order(codec::pack(command)) };
    let others = members.iter().flat_map(|it| it.keys()).filter(|&key| key != me);
    act.broadcast(others, &Message::Dbft(message));
    act.lie(());
}

fn contradict(Readings { group, mut readings }: Readings, act: &mut Act) {
    if let Some(&Reading { item, round, .. }) = readings.first()
        && act.rng.random_bool(0.1)
    {
        order(group, &Command::Chore(Chore::Rouse { item, round }), act);
    }
    let is_fast = act.rng.random();
    for Reading { time, .. } in &mut readings {
        *time = if is_fast { *time + LEAP } else { Duration::ZERO };
    }
    let lies = Verified::sign(&act.key, act.config.cluster(), Readings { group, readings });
    order(group, &Command::Readings(lies.into_signed()), act);
}

fn invent_upkeep(Bundle { group, requests, .. }: &Bundle, act: &mut Act) {
    let number = act.rng.random_range(0..40);
    if let Some(item) = requests.first().map(|request| request.key()) {
        order(*group, &Command::Chore(Chore::Slice { item, sequence: number }), act);
    }
    let idle = Idle { group: *group, checkpoint: Height(number) };
    let idle = Verified::sign(&act.key, act.config.cluster(), idle);
    order(*group, &Command::Idle(idle.into_signed()), act);
}

impl Adversary for Timekeeper {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        match command_in(&message) {
            // Less than once for each, or two timekeepers would answer each other for ever.
            Some(Command::Readings(signed)) if act.rng.random_bool(0.4) => {
                contradict(signed.body.clone(), act);
                let group = signed.body.group;
                self.heard.push(Command::Readings(signed));
                self.heard.choose(act.rng).inspect(|old| order(group, old, act));
            }
            Some(Command::Bundle(bundle)) if act.rng.random_bool(0.1) => {
                invent_upkeep(&bundle.body, act)
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, _: Host, message: Message, _: &mut Act) -> Option<Message> {
        (!matches!(command_in(&message), Some(Command::Readings(_)))).then_some(message)
    }
}
