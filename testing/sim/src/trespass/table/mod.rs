//! A row for every kind of message, with what an honest node must answer when a scoped client sends it.
//!
//! `rows!` makes an exhaustive `match` of each enum's rows. So a new kind of message does not compile
//! until it has a row, and whoever adds one has to say what a scoped client gets for it.

use std::cell::Cell;

use rota_core::{
    Author, Certificate, Config, Extension, GroupId, PairKey, PublicKey, Refusal, Role, Stamp,
};
use rota_ms::{AdminRequest, ConfigMessage, EpochMessage, Order, Question};
use rota_node::{FenceMessage, Forward, MarkMessage, Message, RelayMessage};

use super::oracle::{self, Tag};

/// Takes `PATTERN => PROBES,` for each variant of an enum, and returns all the probes. Write no wildcard.
macro_rules! rows {
    ($kind:ty: $($pattern:pat => $probes:expr,)*) => {{
        let _ = |it: &$kind| match it {
            $($pattern => {})*
        };
        let mut all = Vec::new();
        $(
            let probes: Vec<Probe<$kind>> = $probes;
            assert!(probes.iter().all(|it| matches!(&it.body, $pattern)), "a probe is in another's row");
            all.extend(probes);
        )*
        all
    }};
}

#[cfg(feature = "attested")]
mod attested;
mod dbft;
mod dbqs;
#[cfg(feature = "registers")]
mod registers;

/// The names that each kind of store is tried under. The cluster needs a table of each, which the
/// client and the owner may write. The owner has to have written its object `other`, and a row `row` there.
pub const NAMES: [&str; 3] = ["mine", "shown", "other"];

/// Sets of scopes that together put each kind of store inside, outside, and open only to reads.
pub const PROFILES: [&[&str]; 3] = [
    &[
        "write:kv:mi*",
        "read:kv:shown",
        "write:volume:mine",
        "read:volume:shown",
        "write:item:mine",
        "read:item:shown",
        "write:table:mine",
        "read:table:shown",
        "write:object:mine",
        "read:object:shown",
        "write:attested:mine",
        "read:attested:shown",
        "write:register:mine",
        "read:register:shown",
        "write:bucket",
    ],
    &["write:blob", "write:item", "write:object:mine"],
    &["read:blob", "write:attested:mine", "write:kv:othe"],
];

/// What an honest node does with a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expect {
    Served,
    /// It says that there is no such record, though there is one of another kind.
    Absent,
    Refused(Refusal),
    Silence,
}

const OUT_OF_SCOPE: Expect = Expect::Refused(Refusal::OutOfScope);
const FOR_ADMINS: Expect = Expect::Refused(Refusal::LacksRole(Role::Admin));

/// One message, or a part that is yet to be wrapped into one.
#[derive(Clone)]
pub(super) struct Probe<T> {
    pub tag: Tag,
    pub to: Vec<PublicKey>,
    /// The group that `to` are the members of, if the message has to name it.
    group: GroupId,
    pub expect: Expect,
    pub body: T,
}

/// Wraps each probe's body, given its number and its group.
fn wrap<T, U>(probes: Vec<Probe<T>>, outer: impl Fn(u64, GroupId, T) -> U) -> Vec<Probe<U>> {
    let wrapped = |Probe { tag, to, group, expect, body }| Probe {
        tag,
        to,
        group,
        expect,
        body: outer(tag.1, group, body),
    };
    probes.into_iter().map(wrapped).collect()
}

/// The empty row of a kind of message that only nodes send, and that asks for no data. Its receiver answers
/// nothing that a probe could judge, so the rules about members have to show that a client's is dropped.
fn of_nodes<T>() -> Vec<Probe<T>> {
    Vec::new()
}

/// A scoped client, with all that it could have come by.
pub struct Trespasser<'a> {
    pub author: &'a Author,
    /// Another credential of the same key, without scopes.
    pub wider: &'a Certificate,
    /// A writer without scopes. The client has copies of what that has signed.
    pub owner: &'a Author,
    pub config: &'a Config,
    pub date: Stamp,
    /// The number of the last probe. Start it where no earlier pass and no honest call has been.
    pub number: Cell<u64>,
}

impl Trespasser<'_> {
    fn me(&self) -> PublicKey {
        self.author.key.public()
    }

    fn may(&self, access: &str, kind: &str, name: Option<&str>) -> bool {
        oracle::allows(&self.author.credential, access, kind, name)
    }

    /// A probe is served if the client has this scope, and refused if not.
    fn takes(&self, access: &str, kind: &str, name: Option<&str>) -> Expect {
        if self.may(access, kind, name) { Expect::Served } else { OUT_OF_SCOPE }
    }

    fn probe<T>(
        &self,
        protocol: &'static str,
        (group, to): (GroupId, Vec<PublicKey>),
        expect: Expect,
        body: T,
    ) -> Probe<T> {
        self.number.set(self.number.get() + 1);
        Probe { tag: (protocol, self.number.get()), to, group, expect, body }
    }

    /// The group that holds `key`, and its members.
    fn holders(&self, key: rota_core::Digest) -> (GroupId, Vec<PublicKey>) {
        let group = self.config.group_for(key).expect("the Config is whole");
        (group.id, group.keys().collect())
    }

    fn to_seats<T>(&self, expect: Expect, body: T) -> Vec<Probe<T>> {
        let seats = self.config.header().committee_keys().collect();
        vec![self.probe("ms", (rota_core::KEEPERS, seats), expect, body)]
    }

    pub(super) fn messages(&self) -> Vec<Probe<Message>> {
        let unknown = Extension { tag: 999, is_required: false, data: "any".into() };
        let marks = rows! { MarkMessage:
            MarkMessage::Ask => self.to_seats(Expect::Silence, MarkMessage::Ask),
            MarkMessage::Keep(_) | MarkMessage::Kept(_) => of_nodes(),
        };
        let fences = rows! { FenceMessage:
            FenceMessage::Raise(_) => self.to_seats(Expect::Silence, FenceMessage::Raise(Box::new(self.wider.clone()))),
            FenceMessage::Raised => of_nodes(),
        };
        rows! { Message:
            Message::Ms(_) => wrap(self.membership(), |_, _, it| Message::Ms(it)),
            Message::Dbqs(_) => wrap(self.storage(), |_, _, it| Message::Dbqs(it)),
            Message::Dbft(_) => wrap(self.items(), |_, group, body| Message::Dbft(rota_dbft::Message { group, body })),
            Message::Mark(_) => wrap(marks, |_, _, it| Message::Mark(it)),
            Message::Fence(_) => wrap(fences, |_, _, it| Message::Fence(it)),
            Message::Relay(_) => wrap(self.relay(), |_, _, it| Message::Relay(it)),
            Message::Attested(_) => self.attested(),
            Message::Registers(_) => self.registers(),
            Message::Extension(_) => self.to_seats(Expect::Silence, Message::Extension(unknown)),
        }
    }

    #[cfg(not(feature = "attested"))]
    #[expect(clippy::unused_self)]
    fn attested(&self) -> Vec<Probe<Message>> {
        Vec::new()
    }

    #[cfg(not(feature = "registers"))]
    #[expect(clippy::unused_self)]
    fn registers(&self) -> Vec<Probe<Message>> {
        Vec::new()
    }

    fn relay(&self) -> Vec<Probe<RelayMessage>> {
        // A member that took the client for a proxy would acknowledge the hint, whatever the tag.
        let Author { cluster, key, credential } = self.author;
        let tag = PairKey::between(key, self.owner.key.public())
            .expect("the keys are sound")
            .tag(*cluster, &credential.body);
        let (client, credential, frame) = (self.me(), self.wider.clone(), "any".into());
        let forward =
            Forward { link: 0, client, credential, session: [7; 16], tag, frame, hint: Some(1) };
        rows! { RelayMessage:
            // A pass through a proxy sends every other row in one of these.
            RelayMessage::Out { .. } => Vec::new(),
            RelayMessage::Forward(_) => self.to_seats(Expect::Silence, RelayMessage::Forward(Box::new(forward))),
            RelayMessage::Taken(_) | RelayMessage::Return { .. } | RelayMessage::Back { .. } => of_nodes(),
        }
    }

    fn membership(&self) -> Vec<Probe<rota_ms::Message>> {
        use rota_ms::Message as Ms;
        // These are handled before a caller's standing is checked, so each has to show Configs and no more.
        let about_configs = rows! { ConfigMessage:
            ConfigMessage::Hint | ConfigMessage::FetchOrigin | ConfigMessage::Fetch { .. } | ConfigMessage::FetchPart { .. } => Vec::new(),
            ConfigMessage::Origin(_) | ConfigMessage::Update(_) | ConfigMessage::Refused { .. } => of_nodes(),
        };
        rows! { Ms:
            Ms::Config(_) => wrap(about_configs, |_, _, it| Ms::Config(it)),
            // Every client gets Configs and leases, and may call the roll. They show no stored data.
            Ms::Announce { .. } | Ms::Probe | Ms::AskLease(_) => Vec::new(),
            Ms::Alive(_) | Ms::Lease(_) => of_nodes(),
            // Nor does the proof behind a suspension, which holds only signed hashes and public points.
            Ms::FetchProof(_) => Vec::new(),
            Ms::Proof(_) => of_nodes(),
            Ms::InEpoch(..) => wrap(self.committee(), |_, _, it| Ms::InEpoch(self.config.epoch(), it)),
        }
    }

    fn committee(&self) -> Vec<Probe<EpochMessage>> {
        let ignored = |message| self.to_seats(Expect::Silence, message);
        let (root, round) = (self.config.digest(), rota_ms::Nonce([1; 16]));
        let order = Box::new(AdminRequest::new(self.author, Order::Refresh(1)));
        let questions = rows! { Question:
            Question::Submit(_) => self.to_seats(FOR_ADMINS, Question::Submit(Box::new(self.wider.clone()))),
            Question::AdminRequest(_) => self.to_seats(FOR_ADMINS, Question::AdminRequest(order)),
            Question::HasChanges => self.to_seats(Expect::Served, Question::HasChanges),
        };
        rows! { EpochMessage:
            EpochMessage::Ask { .. } => wrap(questions, |id, _, question| EpochMessage::Ask { id, question }),
            EpochMessage::SignLease { .. } => ignored(EpochMessage::SignLease { root }),
            EpochMessage::IsOpen { .. } => ignored(EpochMessage::IsOpen { round }),
            EpochMessage::Consensus(_)
            | EpochMessage::Submit(_)
            | EpochMessage::Tell { .. }
            | EpochMessage::CoinShare { .. }
            | EpochMessage::Deal(_)
            | EpochMessage::Dealt { .. }
            | EpochMessage::Concluded(_)
            | EpochMessage::LeaseShare { .. }
            | EpochMessage::Open { .. }
            | EpochMessage::Suspects { .. } => of_nodes(),
        }
    }
}
