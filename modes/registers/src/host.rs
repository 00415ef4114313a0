//! A node's side of the mode: it runs a server while the Config names the node as a keeper.

use std::convert::Infallible;
use std::sync::Arc;

use rota_core::{
    Caller, Config, Env, GroupId, KEEPERS, Leased, MemberId, MobileTerms, Point, SecretKey,
};
use rota_mode::Progress;

use crate::{Io, Message, Registers, Replica, servers};

pub struct Host {
    me: MemberId,
    server: Option<Box<Replica>>,
    /// Whether the committee waits for this node to mend before it replaces another keeper. Each new
    /// keeper starts empty, so two at once would be more cured servers than the model allows.
    is_awaited: bool,
}

impl Host {
    fn has_mended(&self) -> bool {
        self.server.as_ref().is_none_or(|server| server.has_mended())
    }
}

impl rota_mode::Replica<Registers> for Host {
    type Done = Infallible;

    fn new(me: MemberId, _: SecretKey) -> Self {
        Self { me, server: None, is_awaited: false }
    }

    fn apply(&mut self, config: Option<&Arc<Config>>, _: Option<&Point>, env: &mut Env) {
        let new_keeper = config.and_then(|config| config.body().carry_over.new_keeper);
        self.is_awaited = new_keeper.is_some_and(|(id, _)| id == self.me);
        let duty = config
            .filter(|config| config.header().keepers.iter().any(|keeper| keeper.id == self.me))
            .and_then(|config| {
                Some((MobileTerms::of(config.settings())?, servers(config.header())))
            });
        match (duty, &mut self.server) {
            (Some((terms, servers)), Some(server)) if server.terms() == terms => {
                server.set_servers(servers)
            }
            (Some((terms, servers)), server) => {
                *server = Some(Box::new(Replica::open(terms, servers, &env.disk)))
            }
            (None, server) => {
                *server = None;
                Replica::erase(&mut env.disk);
            }
        }
    }

    fn handle(&mut self, caller: Caller, message: Message, _: Option<Leased>, io: &mut Io) {
        if let Some(server) = &mut self.server {
            server.handle(caller, message, io);
        }
    }

    fn advance(&mut self, _: Option<Leased>, io: &mut Io) {
        if let Some(server) = &mut self.server {
            server.advance(io);
        }
    }

    fn held(&self) -> Vec<GroupId> {
        (self.is_awaited && self.has_mended()).then_some(KEEPERS).into_iter().collect()
    }

    fn progress(&self) -> Progress {
        Progress { has_caught_up: self.has_mended(), ..Progress::DONE }
    }
}
