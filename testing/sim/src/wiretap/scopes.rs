//! \[S53\] \[S55\] An honest node serves a scoped client nothing outside its scopes, and \[S54\] stores nothing
//! that such a client has signed outside them. `blocks` checks the same of votes.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Batch, Certificate, Disk, PublicKey, Table};
use rota_dbqs::{Record, Reply};
use rota_node::{Envelope, Message, RelayMessage};

use crate::checks::ensure;
use crate::trespass::oracle::{self, Reaction, Tag};
use crate::{Host, Verdict};

struct Client {
    key: PublicKey,
    credential: Certificate,
    /// Those of its requests that its scopes allow.
    permitted: BTreeSet<Tag>,
}

/// The clients that have scopes.
#[derive(Default)]
pub(crate) struct ScopedClients(BTreeMap<Host, Client>);

/// The client at the far end of a relayed frame, and the message in it. A client's link has its host's number.
fn relayed(link: u64, frame: &bytes::Bytes) -> Option<(Host, Message)> {
    Some((link as Host, Envelope::decode(frame).ok()?.message))
}

impl ScopedClients {
    pub fn add(&mut self, host: Host, key: PublicKey, credential: &Certificate) {
        if credential.body.scopes().is_some() {
            self.0.insert(
                host,
                Client { key, credential: credential.clone(), permitted: BTreeSet::new() },
            );
        }
    }

    pub(super) fn note(&mut self, from: Host, message: &Message) {
        if let Message::Relay(RelayMessage::Forward(it)) = message
            && !self.0.is_empty()
            && let Some((client, message)) = relayed(it.link, &it.frame)
        {
            self.note(client, &message);
        } else if let Some(Client { key, credential, permitted }) = self.0.get_mut(&from) {
            permitted.extend(oracle::permitted(*key, credential, message));
        }
    }

    /// Judges what an honest node sends to `to`.
    pub fn check(&self, to: Host, message: &Message) -> Verdict {
        match (message, self.0.get(&to)) {
            (Message::Relay(RelayMessage::Return { link, frame, .. }), _) if !self.0.is_empty() => {
                relayed(*link, frame).map_or(Ok(()), |(to, message)| self.check(to, &message))
            }
            // A proxy passes on what a member has said, which was judged as it left that member.
            (Message::Relay(RelayMessage::Back { .. }), _) | (_, None) => Ok(()),
            (_, Some(client)) => ensure(client.may_be_sent(message), || {
                format!("an honest node sends the scoped client {to} {message:?}")
            }),
        }
    }

    /// Judges the records that an honest node has just made durable on `disk`.
    pub fn check_stored(&self, batch: &Batch, disk: impl FnOnce() -> Disk) -> Verdict {
        if self.0.is_empty() {
            return Ok(());
        }
        let disk = disk();
        for (table, key, _) in
            batch.iter().filter(|(_, key, value)| key.len() == 32 && value.is_some())
        {
            let is_attested = table == Table::AnnexValues;
            let record =
                (is_attested || table == Table::Values).then(|| disk.get::<Record>(table, key));
            if let Some(record) = record.flatten() {
                let is_allowed =
                    |signer| oracle::allows_record(signer, "write", &record, is_attested);
                ensure(record.credentials().iter().all(is_allowed), || {
                    format!("an honest node stores what was signed outside its scopes: {record:?}")
                })?;
            }
        }
        Ok(())
    }
}

impl Client {
    fn may_be_sent(&self, message: &Message) -> bool {
        let is_right = |(tag, reaction)| {
            matches!(reaction, Reaction::Refused(_)) || self.permitted.contains(&tag)
        };
        // A request that is allowed must not bring another record than the one that it has named.
        let may_read = |kind, name| oracle::allows(&self.credential, "read", kind, Some(name));
        let replies = match message {
            Message::Dbqs(rota_dbqs::Message::Replies(replies)) => &replies[..],
            _ => &[],
        };
        oracle::reactions(message).is_some_and(|reactions| reactions.into_iter().all(is_right))
            && replies.iter().all(|(_, reply)| match reply {
                Reply::Record(record) => {
                    oracle::allows_record(&self.credential, "read", record, false)
                }
                Reply::Head(head) => may_read("object", head.name().name()),
                Reply::Row(row, _) => may_read("table", row.name().table()),
                _ => true,
            })
    }
}
