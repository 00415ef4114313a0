//! What a credential's scopes allow, and how a node has reacted to a request. It goes by the scopes' text,
//! so a fault in the code that enforces them is not repeated here.

use rota_core::{Certificate, PublicKey, Refusal};
use rota_dbft::{self as dbft, Command, GroupMessage, Outcome};
use rota_dbqs::{self as dbqs, Record, RecordName};
use rota_ms::{Answer, ConfigMessage, EpochMessage, Question};
use rota_node::Message;
#[cfg(feature = "attested")]
use rota_node::modes::attested::{Body, Order};
#[cfg(feature = "registers")]
use rota_node::modes::registers::Message as Registers;

/// Ties an answer to its request: a protocol, and the request's number in it.
pub type Tag = (&'static str, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reaction {
    Served,
    /// Served, with the word that there is no such record.
    Absent,
    Refused(Refusal),
}

/// Whether `credential` has no scopes, or one for this. A `name` of `None` is any name. `access` is `read`
/// or `write`.
pub fn allows(credential: &Certificate, access: &str, kind: &str, name: Option<&str>) -> bool {
    let covers = |scope: String| {
        let parts: Vec<_> = scope.splitn(3, ':').chain(["*"]).collect();
        let is_named = |name: &str| match parts[2].strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => name == parts[2],
        };
        [access, "write"].contains(&parts[0]) && parts[1] == kind && name.is_none_or(is_named)
    };
    credential.body.scopes().is_none_or(|scopes| scopes.iter().map(ToString::to_string).any(covers))
}

/// As [`allows`], for a record on the ring, or else in attested storage.
pub fn allows_record(
    credential: &Certificate,
    access: &str,
    record: &Record,
    is_attested: bool,
) -> bool {
    let (kind, name) = match record {
        Record::Chunk(..) => ("blob", ""),
        Record::Object(head, _) => ("object", head.name().name()),
        Record::Row(row) => ("table", row.name().table()),
    };
    allows(credential, access, if is_attested { "attested" } else { kind }, Some(name))
}

/// Whether the request is one that only an admin may make.
pub fn is_an_admins(request: &dbft::Request) -> bool {
    request.name.service == "rota.admin"
        || matches!(request.action, dbft::Action::Snapshot | dbft::Action::SnapshotUpTo { .. })
}

/// As [`allows`], for a request to an item. No scope allows what only an admin may do.
pub fn allows_request(credential: &Certificate, request: &dbft::Request) -> bool {
    let access =
        if matches!(request.action, dbft::Action::Execute { .. }) { "write" } else { "read" };
    let kind = match request.name.service.as_str() {
        "kv" => "kv",
        "fs" => "volume",
        _ => "item",
    };
    credential.body.scopes().is_none()
        || !is_an_admins(request) && allows(credential, access, kind, Some(&request.name.item))
}

#[cfg(feature = "attested")]
pub fn attested_nonce(client: PublicKey, salt: [u8; 16]) -> rota_core::Digest {
    rota_core::Digest::of("rota errand", &(client, salt))
}

fn allows_action(credential: &Certificate, action: &dbqs::Action) -> bool {
    let may_read = |kind, name| allows(credential, "read", kind, name);
    match action {
        dbqs::Action::ReadNamed(name, _) => match &**name {
            RecordName::Chunk(_) => may_read("blob", None),
            RecordName::Object(name) => may_read("object", Some(name.name())),
            RecordName::Row(name) => may_read("table", Some(name.table())),
        },
        dbqs::Action::Repair(row) => may_read("table", Some(row.name().table())),
        // It may be a write-back. Whose signature is stored is judged on the disks.
        dbqs::Action::Write(record @ Record::Object(..)) => {
            allows_record(credential, "read", record, false)
        }
        dbqs::Action::Write(record) => allows_record(credential, "write", record, false),
        _ => false,
    }
}

/// The requests in a scoped client's message that a node may serve.
pub fn permitted(
    #[cfg_attr(not(feature = "attested"), expect(unused_variables))] client: PublicKey,
    credential: &Certificate,
    message: &Message,
) -> Vec<Tag> {
    let of_items = |requests: &[dbft::Request]| {
        let allowed = requests.iter().filter(|request| allows_request(credential, request));
        allowed.map(|request| ("dbft", request.id.number)).collect()
    };
    let only_if = |is_allowed: bool, tag: Tag| Vec::from_iter(is_allowed.then_some(tag));
    match message {
        Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Ask { id, question })) => {
            only_if(matches!(question, Question::HasChanges), ("ms", *id))
        }
        Message::Dbqs(dbqs::Message::Requests(requests)) => {
            let allowed = requests.iter().filter(|it| allows_action(credential, &it.action));
            allowed.map(|request| ("dbqs", request.id)).collect()
        }
        Message::Dbft(message) => match &message.body {
            GroupMessage::Read(requests) | GroupMessage::DigestRead(requests) => of_items(requests),
            GroupMessage::Order(command) => match rota_core::codec::unpack(command) {
                Ok(Command::Bundle(bundle)) => of_items(&bundle.body.requests),
                _ => Vec::new(),
            },
            _ => Vec::new(),
        },
        #[cfg(feature = "attested")]
        Message::Attested(message) if let Body::Order { salt, order } = &message.body => {
            let is_allowed = match order {
                Order::ReadNamed(name) => allows(credential, "read", "attested", Some(name.name())),
                Order::Write(record) => allows_record(credential, "write", record, true),
                Order::State => allows(credential, "read", "attested", None),
                _ => false,
            };
            only_if(is_allowed, ("attested", attested_nonce(client, *salt).prefix()))
        }
        #[cfg(feature = "registers")]
        Message::Registers(Registers::ReadNamed { id, name, .. }) => {
            only_if(allows(credential, "read", "register", Some(name)), ("registers", *id))
        }
        #[cfg(feature = "registers")]
        Message::Registers(Registers::WriteNamed { id, name, .. }) => {
            only_if(allows(credential, "write", "register", Some(name)), ("registers", *id))
        }
        _ => Vec::new(),
    }
}

/// How a node's message reacts to a client's requests. `None` for a kind of message that no scoped client may
/// ever be sent, which is every kind that is not listed here.
pub fn reactions(message: &Message) -> Option<Vec<(Tag, Reaction)>> {
    let of_reply = |reply: &dbft::Reply| match reply.outcome {
        Outcome::Refused(reason) => (("dbft", reply.id.number), Reaction::Refused(reason)),
        _ => (("dbft", reply.id.number), Reaction::Served),
    };
    let of_storage = |(id, reply): &(u64, dbqs::Reply)| match reply {
        dbqs::Reply::Refused(reason) => Some((("dbqs", *id), Reaction::Refused(*reason))),
        dbqs::Reply::Absent(_) => Some((("dbqs", *id), Reaction::Absent)),
        dbqs::Reply::Crowded => None,
        _ => Some((("dbqs", *id), Reaction::Served)),
    };
    Some(match message {
        Message::Ms(message) => match message {
            rota_ms::Message::Config(
                ConfigMessage::Hint
                | ConfigMessage::FetchOrigin
                | ConfigMessage::Origin(_)
                | ConfigMessage::Fetch { .. }
                | ConfigMessage::FetchPart { .. }
                | ConfigMessage::Update(_)
                | ConfigMessage::Refused { .. },
            )
            | rota_ms::Message::Alive(_)
            | rota_ms::Message::Lease(_) => Vec::new(),
            rota_ms::Message::InEpoch(_, EpochMessage::Tell { id, answer }) => match answer {
                Answer::Refused(reason) => vec![(("ms", *id), Reaction::Refused(*reason))],
                _ => vec![(("ms", *id), Reaction::Served)],
            },
            _ => return None,
        },
        Message::Dbqs(dbqs::Message::Replies(replies)) => {
            replies.iter().filter_map(of_storage).collect()
        }
        Message::Dbft(message) => match &message.body {
            GroupMessage::Working(_) => Vec::new(),
            GroupMessage::Digests(digests) => {
                digests.iter().map(|it| (("dbft", it.id.number), Reaction::Served)).collect()
            }
            body => body.replies()?.1.iter().map(of_reply).collect(),
        },
        #[cfg(feature = "attested")]
        Message::Attested(message) => match &message.body {
            Body::Answer(it) => {
                vec![(("attested", it.attestation.nonce.prefix()), Reaction::Served)]
            }
            Body::Refused { nonce, reason } => {
                vec![(("attested", nonce.prefix()), Reaction::Refused(*reason))]
            }
            _ => return None,
        },
        #[cfg(feature = "registers")]
        Message::Registers(Registers::Values { id, .. }) => {
            vec![(("registers", *id), Reaction::Served)]
        }
        #[cfg(feature = "registers")]
        Message::Registers(Registers::Written { id, refusal }) => {
            vec![(("registers", *id), refusal.map_or(Reaction::Served, Reaction::Refused))]
        }
        _ => return None,
    })
}
