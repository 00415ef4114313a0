//! A node's replicas of all modes, each confined to its own part of the disk.

use std::any::Any;
use std::sync::Arc;

use rota_core::{Caller, Config, Disk, Env, GroupId, Io, Leased, MemberId, Point, SecretKey};
use rota_mode::{Job, Progress, Replica};

use super::{ModeDone, Wired, each_mode};
use crate::Message;

pub(crate) struct Replicas(Vec<Box<dyn AnyReplica>>);

impl Replicas {
    pub fn new(me: MemberId, key: &SecretKey) -> Self {
        Self(each_mode!(host(me, key)))
    }

    pub fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env) {
        self.0.iter_mut().for_each(|mode| mode.apply(config, share, env));
    }

    pub fn handle(
        &mut self,
        caller: Caller,
        message: Message,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    ) {
        let mut slot = Some(message);
        self.0.iter_mut().for_each(|mode| mode.offer(caller, &mut slot, lease, io));
    }

    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io<Message>) {
        self.0.iter_mut().for_each(|mode| mode.advance(lease, io));
    }

    pub fn poll_job(&mut self) -> Option<Job<ModeDone>> {
        self.0.iter_mut().enumerate().find_map(|(at, mode)| mode.poll_job(at))
    }

    pub fn handle_done(&mut self, done: ModeDone, lease: Option<Leased>, io: &mut Io<Message>) {
        self.0[done.mode].handle_done(done.result, lease, io);
    }

    pub fn held(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.0.iter().flat_map(|mode| mode.held())
    }

    pub fn progress(&self) -> Progress {
        self.0.iter().map(|mode| mode.progress()).fold(Progress::DONE, Progress::and)
    }
}

/// [`Replica`] in the node's own types, so that different modes fit in one list.
trait AnyReplica: Send {
    fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env);
    /// Takes and handles the message if it is this mode's.
    fn offer(
        &mut self,
        caller: Caller,
        slot: &mut Option<Message>,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    );
    fn advance(&mut self, lease: Option<Leased>, io: &mut Io<Message>);
    fn poll_job(&mut self, position: usize) -> Option<Job<ModeDone>>;
    fn handle_done(
        &mut self,
        result: Box<dyn Any + Send>,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    );
    fn held(&self) -> Vec<GroupId>;
    fn progress(&self) -> Progress;
}

struct Hosted<M: Wired>(M::Replica);

fn host<M: Wired>(me: MemberId, key: &SecretKey) -> Box<dyn AnyReplica> {
    Box::new(Hosted::<M>(M::Replica::new(me, key.clone())))
}

impl<M: Wired> Hosted<M> {
    fn run(
        &mut self,
        io: &mut Io<Message>,
        step: impl FnOnce(&mut M::Replica, &mut Io<M::Message>),
    ) {
        io.nest(M::wrap, |io| {
            Disk::scoped(io, |io| &mut io.disk, M::DISK, |io| step(&mut self.0, io))
        });
    }
}

impl<M: Wired> AnyReplica for Hosted<M> {
    fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env) {
        Disk::scoped(env, |env| &mut env.disk, M::DISK, |env| self.0.apply(config, share, env));
    }

    fn offer(
        &mut self,
        caller: Caller,
        slot: &mut Option<Message>,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    ) {
        if let Some(message) = M::take_message(slot) {
            self.run(io, |replica, io| replica.handle(caller, message, lease, io));
        }
    }

    fn advance(&mut self, lease: Option<Leased>, io: &mut Io<Message>) {
        self.run(io, |replica, io| replica.advance(lease, io));
    }

    fn poll_job(&mut self, position: usize) -> Option<Job<ModeDone>> {
        self.0.poll_job().map(|job| ModeDone::returning_to(position, job))
    }

    fn handle_done(
        &mut self,
        result: Box<dyn Any + Send>,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    ) {
        let done = result.downcast().expect("a result goes back to the mode that made the job");
        self.run(io, |replica, io| replica.handle_done(*done, lease, io));
    }

    fn held(&self) -> Vec<GroupId> {
        self.0.held()
    }

    fn progress(&self) -> Progress {
        self.0.progress()
    }
}
