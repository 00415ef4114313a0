//! \[S20\] External validity: which commands a replica admits to its pool and will vote for.
//!
//! Signatures and rights are checked here, before the vote, and never during execution. Replicas
//! may hold different Configs at one moment, so a check during execution could make their states
//! diverge. A committed command was voted for by f+1 honest members, and runs on every replica.

use rota_core::{
    CertificateCache, Config, Group, GroupId, Refusal, Role, Signed, Statement, codec,
};
use rota_hotstuff::MAX_PAYLOAD_BYTES;

use crate::request::{Bundle, Command, Reply, Request, by_item};

/// The largest command. It leaves room in a block for the encoding of the list around it.
pub(super) const MAX_COMMAND_BYTES: usize = MAX_PAYLOAD_BYTES - 64;

/// How a bundle's origin is established.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    BySignature,
    /// \[S51\] It has come over its author's own connection.
    ByConnection,
}

/// What a command is checked against.
pub(super) struct Gate<'a> {
    pub group: &'a Group,
    /// Whether this node's own Config has ended the group.
    pub has_ended: bool,
    pub config: &'a Config,
    pub credentials: &'a mut CertificateCache,
}

impl Gate<'_> {
    /// Whether an encoded command in a proposal is valid.
    pub fn allows(&mut self, encoded: &[u8]) -> bool {
        Self::decode(encoded)
            .is_some_and(|command| self.check(&command, Origin::BySignature).is_ok())
    }

    /// Whether a command that has passed before is still valid under this Config, which may have
    /// revoked its author. The command's signature is not verified again.
    pub fn still_allows(&mut self, encoded: &[u8]) -> bool {
        match Self::decode(encoded) {
            Some(Command::Bundle(bundle)) => self.check_rights(&bundle).is_ok(),
            _ => true,
        }
    }

    /// `None` for a command that is too large or malformed.
    pub fn decode(encoded: &[u8]) -> Option<Command> {
        (encoded.len() <= MAX_COMMAND_BYTES).then(|| codec::unpack(encoded).ok())?
    }

    /// Checks a command. The error holds the refusals to send to its author, and is empty unless
    /// the command is a genuine bundle whose author lacks the rights.
    pub fn check(&mut self, command: &Command, origin: Origin) -> Result<(), Vec<Reply>> {
        let is_allowed = match command {
            // [S34] Nothing of a version is voted for until this replica's own Config has that version.
            _ if command.version() > self.config.version() => false,
            // These need no signature, since they do nothing unless the state calls for them.
            Command::Raise(_) | Command::Chore(_) => true,
            Command::Bundle(bundle) if self.is_well_formed(bundle, origin) => {
                return self.check_rights(bundle).map_err(|reason| {
                    bundle.body.requests.iter().map(|request| request.refused(reason)).collect()
                });
            }
            Command::Ticks(ticks) => self.is_from_member(ticks.body.group, ticks),
            Command::Idle(idle) => self.is_from_member(idle.body.group, idle),
            Command::Readings(readings) => self.is_from_member(readings.body.group, readings),
            // [S23] A leader cannot stop a group that is meant to live.
            Command::Seal => self.has_ended,
            Command::Bundle(_) => false,
        };
        is_allowed.then_some(()).ok_or_else(Vec::new)
    }

    /// Whether a member of this group has signed `statement`, which names `group`, for this group.
    fn is_from_member(&self, group: GroupId, statement: &Signed<impl Statement>) -> bool {
        group == self.group.id
            && self.group.has_key(statement.signer)
            && statement.is_genuine(self.config.cluster())
    }

    /// Whether a bundle is for this group and its arc, is within limits, and has a genuine
    /// origin.
    fn is_well_formed(&self, bundle: &Signed<Bundle>, origin: Origin) -> bool {
        let Bundle { group, requests, .. } = &bundle.body;
        *group == self.group.id
            && requests.iter().all(Request::is_within_limits)
            && by_item(requests).all(|run| self.group.arc.contains(run[0].key()))
            && (origin == Origin::ByConnection || bundle.is_genuine(self.config.cluster()))
    }

    /// Whether the signer's credential is valid in this Config, with a role and scopes that cover
    /// every request.
    fn check_rights(&mut self, bundle: &Signed<Bundle>) -> Result<(), Refusal> {
        let needed = bundle.body.requests.iter().map(Request::role).max().unwrap_or(Role::Reader);
        let credential = self
            .credentials
            .verify(&bundle.body.credential, self.config.cluster())
            .ok_or(Refusal::Unknown)?;
        let standing = self.config.standing_of(bundle.signer, credential)?;
        match credential.body.scopes() {
            None => standing.require(needed),
            // [S53] This holds whoever brings the bundle, a faulty leader too.
            scopes => bundle.body.requests.iter().try_for_each(|it| it.permit(standing, scopes)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Body, Verified, fixtures};

    use super::*;
    use crate::Services;
    use crate::request::{ADMINISTRATION, Action, ItemName, Ticks};
    use crate::workbench::Workbench;

    #[test]
    fn a_replica_votes_only_for_what_has_a_rightful_origin() {
        let mut bench = Workbench::new("any", Services::default());
        let (write, read) = (bench.operation("x"), bench.request(Action::Sequence));
        let config = bench.genesis.config();
        let body = Body {
            revoked: [(fixtures::member(7).key, config.epoch())].into_iter().collect(),
            ..config.body().clone()
        };
        let config = Config::assemble(config.header().clone(), body);
        let elsewhere =
            (0..).map(|n| Request { name: ItemName::new("any", &format!("{n}")), ..write.clone() });
        let elsewhere =
            elsewhere.into_iter().find(|request| !bench.group.arc.contains(request.key())).unwrap();
        let snapshot = Request { action: Action::Snapshot, ..write.clone() };
        let restore = Request {
            name: ItemName::new(ADMINISTRATION, &write.key().to_string()),
            ..write.clone()
        };
        let mut altered = bench.bundle(9, 9, Role::Writer, &write);
        if let Command::Bundle(bundle) = &mut altered {
            bundle.body.serial += 1;
        }
        let ticks = |n| {
            let ticks = Ticks { group: bench.group.id, items: Vec::new() };
            Command::Ticks(Verified::sign(&fixtures::key(n), config.cluster(), ticks).into_signed())
        };
        for (what, command, has_ended, is_allowed) in [
            ("a writer's write", bench.bundle(9, 9, Role::Writer, &write), false, true),
            ("a reader's read", bench.bundle(9, 9, Role::Reader, &read), false, true),
            ("a reader's write", bench.bundle(9, 9, Role::Reader, &write), false, false),
            ("a writer's snapshot", bench.bundle(9, 9, Role::Writer, &snapshot), false, false),
            ("a writer's restore", bench.bundle(9, 9, Role::Writer, &restore), false, false),
            ("an admin's restore", bench.bundle(9, 9, Role::Admin, &restore), false, true),
            ("another's credential", bench.bundle(8, 9, Role::Writer, &write), false, false),
            ("a revoked writer", bench.bundle(7, 7, Role::Writer, &write), false, false),
            ("another group's item", bench.bundle(9, 9, Role::Writer, &elsewhere), false, false),
            ("an altered bundle", altered, false, false),
            ("a member's ticks", ticks(0), false, true),
            ("a client's ticks", ticks(9), false, false),
            ("a seal of a live group", Command::Seal, false, false),
            ("a seal of an ended group", Command::Seal, true, true),
        ] {
            let credentials = &mut CertificateCache::default();
            let mut gate = Gate { group: &bench.group, has_ended, config: &config, credentials };
            assert_eq!(gate.allows(&codec::pack(&command)), is_allowed, "{what}");
        }
    }
}
