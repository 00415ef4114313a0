//! The multicast of a new Config: it goes down one tree for each seat of the committee that signed
//! it.
//!
//! A tree is the active members in ring order from a pseudo-random start, so a faulty member that
//! is high in one tree is a leaf in most others. The trees only make things quick: whoever is
//! missed learns of the new epoch from the next frame that it gets.

use std::collections::BTreeSet;

use rota_core::{Config, Digest, Epoch, MAX_FAULTS, PublicKey, Quorums, Recipient, Seat};

use crate::Io;
use crate::follower::Follower;
use crate::message::Message;

const FANOUT: usize = 8;

#[derive(Default)]
pub(crate) struct Multicast {
    /// The trees that have reached this node, for the current epoch and the next.
    heard: BTreeSet<(Epoch, Seat)>,
    /// The trees in which this node has forwarded the Config already.
    served: BTreeSet<(Epoch, Seat)>,
}

impl Multicast {
    /// Notes that `tree` has reached this node. Nothing is forwarded until the follower has
    /// verified the Config, and the bounds keep a liar from filling the set.
    pub fn handle_announce(&mut self, epoch: Epoch, tree: Seat, current: Epoch) {
        let is_seat = usize::from(tree) < Quorums::tolerating(MAX_FAULTS).size();
        if is_seat && (current..=current.next()).contains(&epoch) {
            self.heard.insert((epoch, tree));
        }
    }

    /// Passes the current Config on, once in each tree that has brought it.
    pub fn advance(&mut self, follower: &Follower, io: &mut Io) {
        let Some(config) = follower.config() else { return };
        let current = config.epoch();
        self.heard.retain(|&(epoch, _)| epoch >= current);
        self.served.retain(|&(epoch, _)| epoch >= current);
        for (epoch, tree) in self.heard.extract_if(.., |&(epoch, _)| epoch == current) {
            if self.served.insert((epoch, tree))
                && let Some(place) = order(config, tree).position(|key| key == follower.me)
            {
                let children = order(config, tree).skip(FANOUT * (place + 1)).take(FANOUT);
                announce(tree, children.map(Into::into).collect(), follower, io);
            }
        }
    }
}

/// Starts the tree of `seat`. Nodes that the new Config has removed are in no tree, and are told
/// directly.
pub(crate) fn originate(seat: Seat, old: &Config, follower: &Follower, io: &mut Io) {
    let Some(new) = follower.config() else { return };
    let changed = new.body().ring.changed_since(&old.body().ring).into_iter();
    let changed = changed.filter_map(|position| old.body().ring.at(position));
    let known = changed.map(|member| &member.contact).chain(&old.body().leaving);
    let outside = known.filter(|contact| new.member(contact.id.key).is_none());
    let top = order(new, seat).take(FANOUT).map(Recipient::from);
    announce(seat, top.chain(outside.map(Recipient::from)).collect(), follower, io);
}

/// The members of `tree`, breadth first.
fn order(config: &Config, tree: Seat) -> impl Iterator<Item = PublicKey> + '_ {
    let start = Digest::of("rota tree", &(config.digest(), tree)).prefix();
    let start = (start % config.size().max(1) as u64) as usize;
    let members = config.members().skip(start).chain(config.members().take(start));
    members.filter(|member| member.active).map(|member| member.key())
}

fn announce(tree: Seat, to: Vec<Recipient>, follower: &Follower, io: &mut Io) {
    let previous = follower.epoch().0.checked_sub(1).map(Epoch);
    if !to.is_empty()
        && let Some(update) = follower.update_since(previous, follower.me)
    {
        io.broadcast(to, Message::Announce { tree, update: Box::new(update) });
    }
}
