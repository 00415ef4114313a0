//! A node's side of the mode: it opens a `Member` once a Config has attestors, and passes all to that.

use std::sync::Arc;

use rota_core::{Caller, Config, Env, GroupId, Leased, MemberId, Point, SecretKey};
use rota_mode::{Job, Progress};

use crate::member::{Done, Member};
use crate::{Attested, BoxedIo, Io, Message};

pub struct Host {
    me: MemberId,
    key: SecretKey,
    /// `None` while the mode is off, which then costs a node neither memory nor reads.
    member: Option<Box<Member>>,
}

impl rota_mode::Replica<Attested> for Host {
    type Done = Done;

    fn new(me: MemberId, key: SecretKey) -> Self {
        Self { me, key, member: None }
    }

    fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env) {
        // A node that is no longer listed may have been an attestor, and must open its store to delete it.
        if config.is_none_or(|config| config.header().attestors.is_some()) {
            let open = || Box::new(Member::open(self.me, self.key.clone(), env));
            self.member.get_or_insert_with(open).apply(config.cloned(), share.cloned());
        } else {
            self.member = None;
        }
    }

    fn handle(
        &mut self,
        caller: Caller,
        message: Box<Message>,
        lease: Option<Leased>,
        io: &mut BoxedIo,
    ) {
        self.with_member(io, |member, io| member.handle(caller, *message, lease, io));
    }

    fn advance(&mut self, lease: Option<Leased>, io: &mut BoxedIo) {
        self.with_member(io, |member, io| member.advance(lease, io));
    }

    fn poll_job(&mut self) -> Option<Job<Done>> {
        self.member.as_mut()?.poll_job()
    }

    fn handle_done(&mut self, done: Done, lease: Option<Leased>, io: &mut BoxedIo) {
        self.with_member(io, |member, io| member.handle_done(done, lease, io));
    }

    fn held(&self) -> Vec<GroupId> {
        self.member.iter().flat_map(|member| member.replica().held()).collect()
    }

    fn progress(&self) -> Progress {
        self.member.as_ref().map(|member| member.replica()).map_or(Progress::DONE, |store| {
            Progress {
                has_settled: store.has_settled(),
                has_caught_up: store.holds_its_arcs(),
                is_swept: store.is_swept(),
            }
        })
    }
}

impl Host {
    fn with_member(&mut self, io: &mut BoxedIo, step: impl FnOnce(&mut Member, &mut Io)) {
        if let Some(member) = &mut self.member {
            io.nest(Box::new, |io| step(member, io));
        }
    }
}
