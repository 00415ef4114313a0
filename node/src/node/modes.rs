//! Attested storage and the mobile registers. Neither exists on a node whose Config leaves it off.

use std::sync::Arc;

use rota_core::{
    Caller, Config, Env, GroupId, Io, KEEPERS, Leased, MemberId, MobileTerms, Point, SecretKey,
};
use rota_dbqs::{attested, mobile};

use crate::Message;
use crate::job::{Job, Outcome};

pub(super) struct Modes {
    me: MemberId,
    key: SecretKey,
    attestor: Option<Box<attested::Member>>,
    keeper: Option<Box<mobile::Replica>>,
    is_new_keeper: bool,
}

impl Modes {
    pub fn new(me: MemberId, key: SecretKey) -> Self {
        Self { me, key, attestor: None, keeper: None, is_new_keeper: false }
    }

    pub fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env) {
        let is_on = config.is_none_or(|config| config.header().attestors.is_some());
        if is_on {
            let open = || Box::new(attested::Member::open(self.me, self.key.clone(), env));
            self.attestor.get_or_insert_with(open).apply(config.cloned(), share.cloned());
        } else {
            self.attestor = None;
        }

        self.is_new_keeper = config
            .and_then(|it| it.body().carry_over.new_keeper)
            .is_some_and(|(id, _)| id == self.me);
        let keepers = config.map_or(&[][..], |config| &config.header().keepers);
        let terms = config.and_then(|config| MobileTerms::of(config.settings()));
        let servers = keepers.iter().map(|keeper| keeper.id.key).collect();
        match (
            terms.filter(|_| keepers.iter().any(|keeper| keeper.id == self.me)),
            &mut self.keeper,
        ) {
            (Some(terms), Some(keeper)) if keeper.terms() == terms => keeper.set_servers(servers),
            (Some(terms), keeper) => {
                *keeper = Some(Box::new(mobile::Replica::open(terms, servers, &env.disk)))
            }
            (None, keeper) => {
                *keeper = None;
                mobile::Replica::erase(&mut env.disk);
            }
        }
    }

    pub fn handle(
        &mut self,
        caller: Caller,
        message: Message,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    ) {
        match (message, &mut self.attestor, &mut self.keeper) {
            (Message::Attested(message), Some(attestor), _) => {
                io.nest(attested, |io| attestor.handle(caller, *message, lease, io));
            }
            (Message::Mobile(message), _, Some(keeper)) => {
                io.nest(Message::Mobile, |io| keeper.handle(caller, message, io));
            }
            _ => {}
        }
    }

    pub fn handle_done(
        &mut self,
        done: attested::Done,
        lease: Option<Leased>,
        io: &mut Io<Message>,
    ) {
        if let Some(attestor) = &mut self.attestor {
            io.nest(attested, |io| attestor.handle_done(done, lease, io));
        }
    }

    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io<Message>) {
        if let Some(attestor) = &mut self.attestor {
            io.nest(attested, |io| attestor.advance(lease, io));
        }
        if let Some(keeper) = &mut self.keeper {
            io.nest(Message::Mobile, |io| keeper.advance(io));
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        Some(Job::new(self.attestor.as_mut()?.poll_job()?, Outcome::Attestor))
    }

    /// The store of attested storage.
    pub fn replica(&self) -> Option<&rota_dbqs::Replica> {
        self.attestor.as_ref().map(|attestor| attestor.replica())
    }

    pub fn held(&self) -> impl Iterator<Item = GroupId> + '_ {
        let registers = (self.is_new_keeper && self.has_mended()).then_some(KEEPERS);
        self.replica().into_iter().flat_map(rota_dbqs::Replica::held).chain(registers)
    }

    pub fn has_mended(&self) -> bool {
        self.keeper.as_ref().is_none_or(|keeper| keeper.has_mended())
    }
}

fn attested(message: attested::Message) -> Message {
    Message::Attested(Box::new(message))
}
