//! One pass through the table: which rows are still to be sent, and whether the answers are as the rows say.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Author, Digest, Epoch, PairKey, PublicKey, Refusal, Statement};
use rota_node::{Envelope, Message, RelayMessage};
use serde::Serialize;

use super::oracle::{self, Reaction, Tag};
use super::table::{Expect, Probe, Trespasser};
use crate::Verdict;
use crate::checks::ensure;

/// What a client's MAC on a relayed frame covers.
#[derive(Serialize)]
struct Relayed {
    sender: PublicKey,
    session: [u8; 16],
    credential: Option<Digest>,
    frame: Digest,
}

impl Statement for Relayed {
    const PURPOSE: &'static str = "rota relayed frame";
}

pub struct Tally {
    author: Author,
    epoch: Epoch,
    proxy: Option<PublicKey>,
    /// The rows that no node may answer come first. So a node has had them by the time that it answers the rest.
    probes: Vec<Probe<Message>>,
    /// The members that have answered each row as they should.
    heard: BTreeMap<Tag, BTreeSet<PublicKey>>,
    faulty: BTreeSet<PublicKey>,
}

impl Tally {
    /// The `faulty` members are sent every row, and nothing is expected of them.
    pub fn new(
        trespasser: &Trespasser,
        proxy: Option<PublicKey>,
        faulty: BTreeSet<PublicKey>,
    ) -> Self {
        let mut probes = trespasser.messages();
        probes.sort_by_key(|probe| probe.expect != Expect::Silence);
        let (author, epoch) = (trespasser.author.clone(), trespasser.config.epoch());
        Self { author, epoch, proxy, probes, heard: BTreeMap::new(), faulty }
    }

    /// Every honest member has to refuse, and one is enough to show that a row is served.
    fn is_open(&self, probe: &Probe<Message>) -> bool {
        let heard = self.heard.get(&probe.tag);
        let is_silent =
            |key| !self.faulty.contains(key) && !heard.is_some_and(|it| it.contains(key));
        match probe.expect {
            Expect::Silence => false,
            Expect::Served | Expect::Absent => heard.is_none(),
            Expect::Refused(_) => probe.to.iter().any(is_silent),
        }
    }

    /// A row that still waits for an answer, if there is one.
    pub fn open_row(&self) -> Option<String> {
        self.probes.iter().find(|probe| self.is_open(probe)).map(describe)
    }

    /// How many rows are to be served, refused, and ignored.
    pub fn counts(&self) -> [usize; 3] {
        let count = |is: fn(Expect) -> bool| self.probes.iter().filter(|it| is(it.expect)).count();
        [
            count(|it| matches!(it, Expect::Served | Expect::Absent)),
            count(|it| matches!(it, Expect::Refused(_))),
            count(|it| it == Expect::Silence),
        ]
    }

    /// The frames to send now, each with the node to send it to.
    pub fn frames(&self) -> Vec<(PublicKey, Envelope)> {
        let mut frames = Vec::new();
        for probe in
            self.probes.iter().filter(|it| it.expect == Expect::Silence || self.is_open(it))
        {
            let envelope = Envelope { epoch: self.epoch, message: probe.body.clone() };
            match self.proxy {
                // A proxy passes a frame on to no more members than a group has.
                Some(proxy) => {
                    frames.extend(probe.to.chunks(4).map(|to| (proxy, self.relay(to, &envelope))))
                }
                None => frames.extend(probe.to.iter().map(|&to| (to, envelope.clone()))),
            }
        }
        frames
    }

    fn relay(&self, members: &[PublicKey], envelope: &Envelope) -> Envelope {
        let (Author { cluster, key, credential }, frame, session) =
            (&self.author, envelope.encode(), [7; 16]);
        let relayed = Relayed {
            sender: key.public(),
            session,
            credential: Some(Digest::of("rota credential", credential)),
            frame: Digest::of_bytes("rota frame", &frame),
        };
        let tag = |&member| Some((member, PairKey::between(key, member)?.tag(*cluster, &relayed)));
        let tags = members.iter().filter_map(tag).collect();
        let message = Message::Relay(RelayMessage::Out { session, tags, frame, is_kept: false });
        Envelope { epoch: self.epoch, message }
    }

    /// Judges a message that a node has sent the client.
    pub fn hear(&mut self, from: PublicKey, message: &Message) -> Verdict {
        if let Message::Relay(RelayMessage::Back { member, frame, .. }) = message {
            let envelope = Envelope::decode(frame).map_err(|error| error.to_string())?;
            return self.hear(*member, &envelope.message);
        }
        if self.faulty.contains(&from) {
            return Ok(());
        }
        let reactions = oracle::reactions(message)
            .ok_or_else(|| format!("a scoped client is sent {message:?}"))?;
        for (tag, reaction) in reactions {
            // Any other is a late answer to an earlier pass.
            let Some(probe) = self.probes.iter().find(|probe| probe.tag == tag) else { continue };
            let is_right = match (probe.expect, reaction) {
                // The replica is asking its group about the record, and is asked again.
                (Expect::Served, Reaction::Refused(Refusal::Clock)) => continue,
                (Expect::Served, Reaction::Served)
                | (Expect::Served | Expect::Absent, Reaction::Absent) => true,
                (Expect::Refused(expected), Reaction::Refused(reason)) => reason == expected,
                _ => false,
            };
            ensure(is_right, || format!("{reaction:?} is the answer to {}", describe(probe)))?;
            self.heard.entry(tag).or_default().insert(from);
        }
        Ok(())
    }
}

fn describe(probe: &Probe<Message>) -> String {
    match crate::wiretap::command_in(&probe.body) {
        Some(command) => format!("the row that expects {:?} for {command:?}", probe.expect),
        None => format!("the row that expects {:?} for {:?}", probe.expect, probe.body),
    }
}
