//! A client's side of all modes.

use std::any::Any;

use rota_core::{Author, Config, Env, Io, PublicKey, Settings, SignedHeader};
use rota_mode::{Client, Job};

use super::{ModeDone, Wired, each_mode};
use crate::{Answer, Call, Failure, Message};

/// A call that has ended, under its id.
type Ended = (u64, Result<Answer, Failure>);

pub(crate) struct Clients(Vec<Box<dyn AnyClient>>);

impl Clients {
    pub fn new(author: &Author) -> Self {
        Self(each_mode!(host(author)))
    }

    pub fn start(&mut self, id: u64, call: Call) {
        let mut slot = Some(call);
        self.0.iter_mut().for_each(|mode| mode.offer_call(id, &mut slot));
        assert!(slot.is_none(), "the call is no mode's");
    }

    /// The calls under way in modes that `settings` leave off.
    pub fn calls_while_off(&self, settings: &Settings) -> Vec<u64> {
        self.0.iter().flat_map(|mode| mode.calls_while_off(settings)).collect()
    }

    /// Forgets a call, and returns whether it may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        // Only one mode has the call, so none after it needs to be told.
        self.0.iter_mut().any(|mode| mode.cancel(id))
    }

    pub fn handle(
        &mut self,
        header: &SignedHeader,
        from: PublicKey,
        message: Message,
    ) -> Option<Ended> {
        let mut slot = Some(message);
        self.0.iter_mut().find_map(|mode| mode.offer_message(header, from, &mut slot))
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io<Message>) -> Vec<Ended> {
        self.0.iter_mut().flat_map(|mode| mode.advance(config, io)).collect()
    }

    pub fn poll_job(&mut self) -> Option<Job<ModeDone>> {
        self.0.iter_mut().enumerate().find_map(|(at, mode)| mode.poll_job(at))
    }

    pub fn handle_done(&mut self, done: ModeDone, env: &Env) -> Option<Ended> {
        self.0[done.mode].handle_done(done.result, env)
    }
}

/// [`Client`] in the node's own types, so that different modes fit in one list. A mode takes what it is
/// offered only if that is its own.
trait AnyClient: Send {
    fn offer_call(&mut self, id: u64, slot: &mut Option<Call>);
    fn calls_while_off(&self, settings: &Settings) -> Vec<u64>;
    fn cancel(&mut self, id: u64) -> bool;
    fn offer_message(
        &mut self,
        header: &SignedHeader,
        from: PublicKey,
        slot: &mut Option<Message>,
    ) -> Option<Ended>;
    fn advance(&mut self, config: &Config, io: &mut Io<Message>) -> Vec<Ended>;
    fn poll_job(&mut self, position: usize) -> Option<Job<ModeDone>>;
    fn handle_done(&mut self, result: Box<dyn Any + Send>, env: &Env) -> Option<Ended>;
}

struct Hosted<M: Wired>(M::Client);

fn host<M: Wired>(author: &Author) -> Box<dyn AnyClient> {
    Box::new(Hosted::<M>(M::Client::new(author.clone())))
}

fn ended<M: Wired>((id, outcome): rota_mode::Ended<M>) -> Ended {
    (id, M::result(outcome))
}

impl<M: Wired> AnyClient for Hosted<M> {
    fn offer_call(&mut self, id: u64, slot: &mut Option<Call>) {
        if let Some(call) = M::take_call(slot) {
            self.0.start(id, call);
        }
    }

    fn calls_while_off(&self, settings: &Settings) -> Vec<u64> {
        self.0.calls().filter(|_| !M::is_on(settings)).collect()
    }

    fn cancel(&mut self, id: u64) -> bool {
        self.0.cancel(id)
    }

    fn offer_message(
        &mut self,
        header: &SignedHeader,
        from: PublicKey,
        slot: &mut Option<Message>,
    ) -> Option<Ended> {
        let message = M::take_message(slot)?;
        self.0.handle(header.clone(), from, message).map(ended::<M>)
    }

    fn advance(&mut self, config: &Config, io: &mut Io<Message>) -> Vec<Ended> {
        io.nest(M::wrap, |io| self.0.advance(config, io)).into_iter().map(ended::<M>).collect()
    }

    fn poll_job(&mut self, position: usize) -> Option<Job<ModeDone>> {
        self.0.poll_job().map(|job| ModeDone::returning_to(position, job))
    }

    fn handle_done(&mut self, result: Box<dyn Any + Send>, env: &Env) -> Option<Ended> {
        let done = result.downcast().expect("a result goes back to the mode that made the job");
        self.0.handle_done(*done, env).map(ended::<M>)
    }
}
