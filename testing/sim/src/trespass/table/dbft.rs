//! The rows of replicated services: keyspaces, volumes and other items.

use rota_core::{Certificate, ClusterVersion, Grant, GroupId, Refusal, Verified, codec};
use rota_dbft::{Action, Bundle, Command, GroupMessage, ItemName, Request, RequestId, item_key};
use rota_hotstuff::{Height, Position, Progress, Qc, View};
use rota_kv::{self as kv, Operation, Put, Txn};

use super::{Expect, FOR_ADMINS, NAMES, OUT_OF_SCOPE, Probe, Trespasser, of_nodes, oracle, wrap};

fn request(number: u64, name: ItemName, action: Action) -> Request {
    Request { id: RequestId { session: [7; 12], number }, name, action }
}

fn put() -> Action {
    let operation = Operation::Txn(Txn::new().then(Put::new("trespasser", "was here")));
    Action::Execute { seen: 0, operation: codec::pack(&operation) }
}

impl Trespasser<'_> {
    /// A probe for the group of the keyspace `other`.
    fn at_other<T>(&self, expect: Expect, body: T) -> Vec<Probe<T>> {
        vec![self.probe("dbft", self.holders(item_key(kv::SERVICE, "other")), expect, body)]
    }

    /// Every action on every item. The cluster need not run the service `own`, since a rejection is an answer too.
    fn requests(&self) -> Vec<Probe<Request>> {
        let of_service = |service| NAMES.map(|item| ItemName::new(service, item));
        // The administration's service names any item by its key.
        let by_key = ItemName::new("rota.admin", &item_key(kv::SERVICE, "other").to_string());
        let mut probes = Vec::new();
        for name in
            [kv::SERVICE, rota_fs::SERVICE, "own"].into_iter().flat_map(of_service).chain([by_key])
        {
            let on_item = |action: Action| {
                let expect = match request(0, name.clone(), action.clone()) {
                    it if oracle::is_an_admins(&it) => FOR_ADMINS,
                    it if oracle::allows_request(&self.author.credential, &it) => Expect::Served,
                    _ => OUT_OF_SCOPE,
                };
                vec![self.probe("dbft", self.holders(name.key()), expect, action)]
            };
            let actions = rows! { Action:
                Action::Sequence => on_item(Action::Sequence),
                Action::Query(_) => on_item(Action::Query(codec::pack(&kv::Query::Revision))),
                Action::Execute { .. } => on_item(put()),
                Action::Snapshot => on_item(Action::Snapshot),
                Action::SnapshotUpTo { .. } => on_item(Action::SnapshotUpTo { readable: ClusterVersion::NEWEST, taken: 0 }),
            };
            probes.extend(wrap(actions, |number, _, action| request(number, name.clone(), action)));
        }
        probes
    }

    fn bundle(&self, group: GroupId, credential: &Certificate, requests: Vec<Request>) -> Command {
        let bundle = Bundle { group, credential: credential.clone(), serial: 1, requests };
        Command::Bundle(Box::new(
            Verified::sign(&self.author.key, self.author.cluster, bundle).into_signed(),
        ))
    }

    /// The client's credential with its scopes taken out, under the same signature.
    fn stripped(&self) -> Certificate {
        let mut credential = self.author.credential.clone();
        if let Grant::ScopedClient { key, name, role, limits, .. } = credential.body.grant {
            credential.body.grant = Grant::Client { key, name: name.into(), role, limits };
        }
        credential
    }

    /// Each request alone, and then the ways to smuggle one in.
    fn bundles(&self) -> Vec<Probe<Command>> {
        let own = &self.author.credential;
        let on = |keyspace, number, action| {
            request(number, ItemName::new(kv::SERVICE, keyspace), action)
        };
        let mut probes = wrap(self.requests(), |_, group, it| self.bundle(group, own, vec![it]));
        for (credential, action) in [
            (&self.stripped(), put()),
            (&self.owner.credential, put()),
            (self.wider, Action::Sequence),
        ] {
            probes.extend(wrap(self.at_other(OUT_OF_SCOPE, action), |number, group, action| {
                self.bundle(group, credential, vec![on("other", number, action)])
            }));
        }
        if self.may("write", "kv", Some("mine")) {
            // Behind a request that is allowed, for a keyspace in the same group.
            probes.extend(wrap(self.at_other(OUT_OF_SCOPE, put()), |number, group, action| {
                let is_near = |name: &String| self.holders(item_key(kv::SERVICE, name)).0 == group;
                let near = (0..).map(|n| format!("mine {n}")).find(is_near).unwrap_or_default();
                let first = request(!number, ItemName::new(kv::SERVICE, &near), put());
                self.bundle(group, own, vec![first, on("other", number, action)])
            }));
            // Inside its scopes too, a credential counts only as the authority has signed it.
            let holders = self.holders(item_key(kv::SERVICE, "mine"));
            let probe = self.probe("dbft", holders, Expect::Refused(Refusal::Unknown), put());
            probes.extend(wrap(vec![probe], |number, group, action| {
                self.bundle(group, &self.stripped(), vec![on("mine", number, action)])
            }));
        }
        probes
    }

    pub(super) fn items(&self) -> Vec<Probe<GroupMessage>> {
        let ignored = |message| self.at_other(Expect::Silence, message);
        let commands = rows! { Command:
            Command::Bundle(_) => self.bundles(),
            Command::Seal | Command::Raise(_) | Command::Chore(_) | Command::Ticks(_) | Command::Readings(_) | Command::Idle(_) => of_nodes(),
        };
        let (position, nodes) = (Position::default(), vec![self.config.digest()]);
        // A member that says this is sent the log.
        let high =
            Qc { position, block: self.config.digest(), votes: std::collections::BTreeMap::new() };
        let behind =
            rota_hotstuff::Message::Behind(Progress { view: View::FIRST, high, height: Height(0) });
        rows! { GroupMessage:
            GroupMessage::Order(_) => wrap(commands, |_, _, it| GroupMessage::Order(codec::pack(&it))),
            GroupMessage::Read(_) => wrap(self.requests(), |_, _, it| GroupMessage::Read(vec![it])),
            GroupMessage::DigestRead(_) => wrap(self.requests(), |_, _, it| GroupMessage::DigestRead(vec![it])),
            GroupMessage::Fetch { .. } => ignored(GroupMessage::Fetch { id: 1, root: None, nodes }),
            GroupMessage::Attest { .. } => ignored(GroupMessage::Attest { attestations: Vec::new(), height: Height(0), asks: true }),
            GroupMessage::Consensus { .. } => ignored(GroupMessage::Consensus { has_ended: false, message: Box::new(behind) }),
            GroupMessage::Lacks { .. } => ignored(GroupMessage::Lacks { position, indices: vec![0] }),
            GroupMessage::DryRun(_) => ignored(GroupMessage::DryRun(1)),
            GroupMessage::FeedMe => ignored(GroupMessage::FeedMe),
            GroupMessage::Replies(_)
            | GroupMessage::BlockReplies { .. }
            | GroupMessage::Digests(_)
            | GroupMessage::Working(_)
            | GroupMessage::Nodes { .. }
            | GroupMessage::DryVote { .. }
            | GroupMessage::Outline(_)
            | GroupMessage::Commands { .. } => of_nodes(),
        }
    }
}
