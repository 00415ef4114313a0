//! An honest replica votes for nothing that lacks a rightful origin, whoever proposes it.

use std::collections::BTreeMap;

use rota_core::{ClusterVersion, Config, Credential, Digest, Role, Seat, Signed, codec};
use rota_dbft::{Action, Bundle, Command};
use rota_hotstuff::{Block, Claim, Message as Consensus, Position};
use rota_ms::Request;
use rota_node::Message;

use super::Party;
use crate::Verdict;
use crate::adversary::Venue;
use crate::checks::ensure;
use crate::trespass::oracle;

/// What a block holds that not everybody may vote for.
#[derive(Clone, Copy, Default, PartialEq)]
struct Contents {
    has_counterfeit: bool,
    has_seal: bool,
    /// The highest that any of its commands or requests needs.
    version: ClusterVersion,
}

impl Contents {
    fn of(venue: Venue, block: &Block, config: &Config) -> Self {
        if let Venue::Committee(_) = venue {
            let requests: Vec<Signed<Request>> = codec::unpack(&block.payload).unwrap_or_default();
            let version = requests.iter().map(|it| it.body.operation.version()).max();
            return Self { version: version.unwrap_or_default(), ..Self::default() };
        }
        let (mut contents, commands) = (Self::default(), Command::list(&block.payload));
        for command in commands.iter().flatten().filter_map(|it| codec::unpack(it).ok()) {
            match command {
                Command::Bundle(it) => contents.has_counterfeit |= !is_rightful(&it, config),
                Command::Seal => contents.has_seal = true,
                Command::Raise(version) => contents.version = contents.version.max(version),
                Command::Readings(_) | Command::Chore(_) | Command::Idle(_) => {
                    contents.version = contents.version.max(ClusterVersion::V2);
                }
                Command::Ticks(_) => {}
            }
        }
        contents
    }
}

/// \[S20\] Signed by the holder of its credential, who is a writer if it writes, \[S53\] and within its scopes.
pub(crate) fn is_rightful(bundle: &Signed<Bundle>, config: &Config) -> bool {
    let Bundle { credential, requests, .. } = &bundle.body;
    let writes = requests.iter().any(|request| matches!(request.action, Action::Execute { .. }));
    let Some(Credential { key, role, .. }) = credential.body.grant.credential() else {
        return false;
    };
    key == bundle.signer
        && (role != Role::Reader || !writes)
        && requests.iter().all(|request| oracle::allows_request(credential, request))
        && bundle.is_genuine(config.cluster())
        && credential.is_genuine(config.cluster())
}

fn passes_on_a_counterfeit(message: &Message, config: &Config) -> bool {
    match (Venue::read(message), super::command_in(message)) {
        (Some((venue, Consensus::Proposal(block))), _) => {
            Contents::of(venue, block, config).has_counterfeit
        }
        (_, Some(Command::Bundle(bundle))) => !is_rightful(&bundle, config),
        _ => false,
    }
}

/// Every proposal that has reached a node, by its hash.
#[derive(Default)]
pub(crate) struct Blocks(BTreeMap<(Venue, Position), BTreeMap<Digest, Contents>>);

impl Blocks {
    pub(super) fn note(&mut self, receiver: &Party, message: &Message) {
        if let Some((venue, Consensus::Proposal(block))) = Venue::read(message)
            && let Some(config) = receiver.config()
        {
            let rivals = self.0.entry((venue, block.position)).or_default();
            rivals.entry(block.hash()).or_insert_with(|| Contents::of(venue, block, config));
        }
    }

    /// `None` unless this is a vote for a block that is out of the ordinary.
    fn voted_for(&self, voter: &Party, message: &Message) -> Option<(Venue, Contents)> {
        let (venue, &Consensus::Vote { position, signature }) = Venue::read(message)? else {
            return None;
        };
        let rivals = self.0.get(&(venue, position))?.iter();
        rivals.filter(|(_, it)| **it != Contents::default()).find_map(|(&block, &contents)| {
            let instance = venue.instance(voter.config()?)?;
            let seat = instance.members.iter().position(|&key| key == voter.id.key)?;
            let claim = Claim::Vote { position, block };
            instance.signed(seat as Seat, claim, &signature).then_some((venue, contents))
        })
    }

    pub(super) fn check(&self, voter: &Party, message: &Message) -> Verdict {
        // [S51]
        ensure(
            voter.config().is_none_or(|config| !passes_on_a_counterfeit(message, config)),
            || "passes on a request whose signature is bad".into(),
        )?;
        let (Some((Venue::Group(group), contents)), Some(config)) =
            (self.voted_for(voter, message), voter.config())
        else {
            return Ok(());
        };
        ensure(!contents.has_counterfeit, || "votes for a counterfeit request".into())?;
        // [S23]
        ensure(!contents.has_seal || config.group(group).is_none(), || {
            format!("votes to seal {group:?}, which lives")
        })?;
        // [S34]
        ensure(contents.version <= config.version(), || {
            format!("votes to take {group:?} past the cluster's version")
        })
    }

    /// Whether this is a seat's vote for a block that only a later version than its Config's can read.
    pub fn is_vote_for_raise(&self, voter: &Party, message: &Message) -> bool {
        let Some((Venue::Committee(_), contents)) = self.voted_for(voter, message) else {
            return false;
        };
        voter.config().is_some_and(|config| contents.version > config.version())
    }
}
