//! \[S20\] Which commands a replica will vote for.

use rota_core::{
    CertificateCache, Config, Group, GroupId, Refusal, Role, Signed, Statement, codec,
};
use rota_hotstuff::MAX_PAYLOAD_BYTES;

use crate::request::{Bundle, Command, Reply, Request, by_item};

/// Leaves room for the list around it.
pub(super) const MAX_COMMAND_BYTES: usize = MAX_PAYLOAD_BYTES - 64;

pub(super) struct Gate<'a> {
    pub group: &'a Group,
    pub has_ended: bool,
    pub config: &'a Config,
    pub credentials: &'a mut CertificateCache,
}

impl Gate<'_> {
    pub fn allows(&mut self, encoded: &[u8]) -> bool {
        Self::decode(encoded).is_some_and(|command| self.check(&command).is_ok())
    }

    /// Whether a command that has passed would pass under this Config too. It checks no signature.
    pub fn still_allows(&mut self, encoded: &[u8]) -> bool {
        match Self::decode(encoded) {
            Some(Command::Bundle(bundle)) => self.check_rights(&bundle).is_ok(),
            _ => true,
        }
    }

    pub fn decode(encoded: &[u8]) -> Option<Command> {
        (encoded.len() <= MAX_COMMAND_BYTES).then(|| codec::unpack(encoded).ok())?
    }

    /// The error holds what there is to tell the command's author.
    pub fn check(&mut self, command: &Command) -> Result<(), Vec<Reply>> {
        let is_allowed = match command {
            // [S34] Nothing of a version is voted for until this replica's own Config has that version.
            _ if command.version() > self.config.version() => false,
            Command::Raise(_) | Command::Chore(_) => true,
            Command::Bundle(bundle) if self.is_well_formed(bundle) => {
                return self.check_rights(bundle).map_err(|reason| {
                    bundle.body.requests.iter().map(|request| request.refused(reason)).collect()
                });
            }
            Command::Ticks(ticks) => self.is_a_members(ticks.body.group, ticks),
            Command::Idle(idle) => self.is_a_members(idle.body.group, idle),
            Command::Readings(readings) => self.is_a_members(readings.body.group, readings),
            // [S23] A leader cannot stop a group that is meant to live.
            Command::Seal => self.has_ended,
            Command::Bundle(_) => false,
        };
        is_allowed.then_some(()).ok_or_else(Vec::new)
    }

    fn is_a_members(&self, group: GroupId, word: &Signed<impl Statement>) -> bool {
        group == self.group.id
            && self.group.has_key(word.signer)
            && word.is_genuine(self.config.cluster())
    }

    fn is_well_formed(&self, bundle: &Signed<Bundle>) -> bool {
        let Bundle { group, requests, .. } = &bundle.body;
        *group == self.group.id
            && requests.iter().all(Request::is_within_limits)
            && by_item(requests).all(|run| self.group.arc.contains(run[0].key()))
            && bundle.is_genuine(self.config.cluster())
    }

    fn check_rights(&mut self, bundle: &Signed<Bundle>) -> Result<(), Refusal> {
        let needed = bundle.body.requests.iter().map(Request::role).max().unwrap_or(Role::Reader);
        let credential = self
            .credentials
            .verify(&bundle.body.credential, self.config.cluster())
            .ok_or(Refusal::Unknown)?;
        self.config.standing_of(bundle.signer, credential)?.require(needed)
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
        let mut bench = Workbench::new("kv", Services::default());
        let (write, read) = (bench.operation("x"), bench.request(Action::Sequence));
        let config = bench.genesis.config();
        let body = Body {
            revoked: [(fixtures::member(7).key, config.epoch())].into_iter().collect(),
            ..config.body().clone()
        };
        let config = Config::assemble(config.header().clone(), body);
        let elsewhere =
            (0..).map(|n| Request { name: ItemName::new("kv", &format!("{n}")), ..write.clone() });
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
