//! How address records travel: as QUIC datagrams (RFC 9221) on `rota/2` links, beside the frames.
//!
//! ```text
//! a member with a name ──Here(record)──▶ each neighbour ◀──Where(key)──── whoever is dialling that member
//!                      ◀─────Noted──────                ───There(record)─▶
//! ```
//!
//! A datagram may be lost, so `Here` and `Where` are repeated. Nobody sends a record that is not its own unless
//! asked, so a member that keeps moving causes no traffic. Strangers get no answer, as for a Config.

use std::io;

use quinn::Connection;
use rota_core::{LinkId, PublicKey, Stamp, codec};
use serde::{Deserialize, Serialize};

use super::{Network, Shared};
use crate::accounts::Party;
use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::rate_limit::PerSecond;
use crate::records::{AddressRecord, Source};
use crate::routes::Noted;
use crate::{date, lock};

/// How many members one round of a dial asks. The next round asks others, so silent ones hide nothing.
const ASKED_AT_ONCE: usize = 4;
/// The most questions that one link is sent in a second, and that it may leave open.
const MAX_QUESTIONS: u32 = 128;
/// Past this many datagrams in a second, a link's are ignored.
const MAX_HANDLED: u32 = 4 * MAX_QUESTIONS;
/// Past this many, the link is closed. An honest peer's can bunch up while this process is paused, but not so.
const MAX_RECEIVED: u32 = 64 * MAX_QUESTIONS;
/// The most announcements in a second that are checked for one member, over all its links.
const MAX_ANNOUNCEMENTS: u32 = 16;

#[derive(Serialize, Deserialize)]
enum Datagram {
    /// The sender's own record.
    Here(AddressRecord),
    Noted(Noted),
    Where(PublicKey),
    There(AddressRecord),
}

impl Datagram {
    fn send(&self, connection: &Connection) {
        // One that cannot be sent is lost.
        let _ = connection.send_datagram(codec::pack(self));
    }
}

/// How far a node's own address record has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// Some neighbour has no link with the node, or has yet to take its record.
    Partial,
    /// The node or a neighbour has a link with release 1, which can find the node only by DNS.
    NeedsDns,
    /// Every neighbour has a link with the node, and tells whoever asks where it is.
    Complete,
}

impl Network {
    /// Sends this node's address record to those of its `neighbours` that have a link with it and have yet to
    /// take the record there. A node whose address is a name calls this from time to time.
    pub fn announce(&self, neighbours: impl IntoIterator<Item = PublicKey>) -> Spread {
        let mut routes = self.0.routes();
        let (mut is_partial, mut needs_dns) = (false, routes.has_old_links());
        for key in neighbours {
            let link = routes.connected_to(key);
            if let Some(noted) = link.as_ref().and_then(|link| link.noted) {
                needs_dns |= noted.has_old_links;
                continue;
            }
            is_partial = true;
            if let Some(link) = link
                && let Ok(ip) = self.0.port.source_for(link.remote)
            {
                // The record is made for release 1's links too, since it dates the move.
                let record = lock(&self.0.book).own(&self.0.key, ip, date());
                if link.protocol != Protocol::V1 {
                    Datagram::Here(record).send(&link.connection);
                }
            }
        }
        match (needs_dns, is_partial) {
            (true, _) => Spread::NeedsDns,
            (_, true) => Spread::Partial,
            _ => Spread::Complete,
        }
    }

    /// Since when this node has had its IP address. `None` until [`Network::announce`] has had a link by which to
    /// tell that address: the record that an earlier run has saved may be of another.
    pub fn here_since(&self) -> Option<Stamp> {
        lock(&self.0.book).here_since()
    }

    /// The latest address record of `key`, which may be this node's own.
    pub fn record(&self, key: PublicKey) -> Option<AddressRecord> {
        lock(&self.0.book).get(key).cloned()
    }

    /// Takes the records that an earlier run has saved, but for any that are not genuine.
    pub fn remember(&self, records: impl IntoIterator<Item = AddressRecord>) {
        let mut book = lock(&self.0.book);
        for record in records {
            book.learn(record, Source::Disk);
        }
    }
}

impl Shared {
    /// Asks the informants after `last` for the record of `key`, and returns the last that it has asked.
    pub(super) fn ask_for_record(&self, key: PublicKey, last: Option<LinkId>) -> Option<LinkId> {
        let mut routes = self.routes();
        let informants = routes.informants_after(last, ASKED_AT_ONCE);
        for &informant in &informants {
            if let Some(link) = routes.connected(informant)
                && link.questions.count() <= MAX_QUESTIONS
            {
                link.asked.retain(|&asked| asked != key);
                link.asked.push_back(key);
                link.asked.drain(..link.asked.len().saturating_sub(MAX_QUESTIONS as usize));
                Datagram::Where(key).send(&link.connection);
            }
        }
        informants.last().copied()
    }

    /// Handles the datagrams of the link to `key`. It returns only if the peer floods it. It never pauses, since
    /// quinn bounds the bytes that wait and not the datagrams.
    pub(super) async fn serve_datagrams(
        &self,
        link: LinkId,
        connection: &Connection,
        protocol: Protocol,
        key: PublicKey,
        allowance: &Allowance,
    ) -> io::Error {
        let mut received = PerSecond::default();
        while let Ok(bytes) = connection.read_datagram().await {
            match received.count() {
                count if count > MAX_RECEIVED => return io::Error::other("too many datagrams"),
                count if count > MAX_HANDLED || protocol == Protocol::V1 => {}
                // A later release may have kinds that this one cannot decode.
                _ => {
                    let is_client = matches!(allowance.account().party, Party::Client(_));
                    let answer = codec::unpack(&bytes).ok().and_then(|datagram| {
                        self.handle_datagram(link, connection, key, is_client, datagram)
                    });
                    answer.inspect(|answer| answer.send(connection));
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        // The link finds out for itself why the connection has ended.
        std::future::pending().await
    }

    fn handle_datagram(
        &self,
        link: LinkId,
        connection: &Connection,
        from: PublicKey,
        is_client: bool,
        datagram: Datagram,
    ) -> Option<Datagram> {
        let remote = connection.remote_address().ip();
        match datagram {
            Datagram::Here(record) if record.signer == from && self.lists(from) => {
                if lock(&self.announcements).entry(from).or_default().count() > MAX_ANNOUNCEMENTS {
                    return None;
                }
                self.learn(record.clone(), Source::Signer(remote));
                let is_kept = lock(&self.book).get(from) == Some(&record);
                let noted = Noted { has_old_links: self.routes().has_old_links() };
                is_kept.then_some(Datagram::Noted(noted))
            }
            Datagram::Noted(noted) => {
                self.routes().connected(link)?.noted = Some(noted);
                None
            }
            Datagram::Where(key) if is_client || self.lists(from) => {
                lock(&self.book).get(key).cloned().map(Datagram::There)
            }
            Datagram::There(record) => {
                // One answer to each question, so that no peer can fill the book or the processor.
                {
                    let mut routes = self.routes();
                    let asked = &mut routes.connected(link)?.asked;
                    asked.remove(asked.iter().position(|&key| key == record.signer)?);
                }
                self.learn(record, Source::Peer(remote));
                None
            }
            Datagram::Here(_) | Datagram::Where(_) => None,
        }
    }

    fn learn(&self, record: AddressRecord, source: Source) {
        let (key, ip) = (record.signer, record.body.ip);
        if lock(&self.book).learn(record, source) {
            tracing::debug!(%key, %ip, "learned a member's address");
            self.book_changes.send_replace(());
        }
    }
}
