//! Scales the failure detector: a cluster of more than `probe_share` members is cut into equal
//! *probe shares*, and the coin draws 3·f_ms+1 helpers to probe each. Helpers report suspects to
//! the committee, and decide nothing.

use std::collections::BTreeSet;
use std::ops::Range;

use rota_core::{Config, Digest, Epoch, Member, MemberId, PublicKey, RingId, within_cap};

use super::{MAX_WATCHED, Prober};
use crate::Io;
use crate::message::{EpochMessage, Message};

/// How many members are drawn for each helper's place, in search of a fit one. The committee's own
/// members take any places that are left.
const DRAWS: usize = 16;

fn shares(config: &Config) -> usize {
    config.size().div_ceil(config.settings().probe_share as usize)
}

pub(super) fn has_helpers(config: &Config) -> bool {
    shares(config) > 1 && config.epoch() > Epoch::GENESIS
}

/// One stretch of the ring's members, which one set of helpers probes.
pub(super) struct ProbeShare<'a> {
    config: &'a Config,
    index: u32,
    /// The members' indices in ring order.
    places: Range<usize>,
}

impl<'a> ProbeShare<'a> {
    pub fn of(config: &'a Config, index: u32) -> Option<Self> {
        let (share, start) = (index as usize, |share| share * config.size() / shares(config));
        (has_helpers(config) && share < shares(config)).then(|| Self {
            config,
            index,
            places: start(share)..start(share + 1),
        })
    }

    pub fn member(&self, position: RingId) -> Option<&'a Member> {
        let (place, member) = self.config.body().ring.by_position().search(&position).ok()?;
        member.filter(|_| self.places.contains(&place))
    }

    fn members(&self) -> impl Iterator<Item = &'a Member> + use<'a> {
        let ring = self.config.body().ring.by_position();
        self.places.clone().flat_map(|place| ring.nth(place))
    }

    /// Whether the coin has drawn `key` as a helper for this share. Everyone computes that from the
    /// Config alone.
    ///
    /// \[S64\] No domain has more than f_ms of the helpers, so none can hide a silent member or name
    /// suspects by itself. The committee keeps to that cap, and so can fill whatever the draws leave.
    pub fn has_helper(&self, key: PublicKey) -> bool {
        let (header, body) = (self.config.header(), self.config.body());
        let size = header.committee.len();
        let drawn = (0..DRAWS * size).filter_map(|draw| {
            let lot = Digest::of("rota helper", &(header.coin, header.epoch, self.index, draw));
            let member = body
                .ring
                .by_position()
                .nth((lot.prefix() % self.config.size() as u64) as usize)
                .ok()?;
            let is_fit =
                member.active && member.eligible && !body.revoked.contains_key(&member.key());
            is_fit.then(|| member.key())
        });
        let mut seen = BTreeSet::new();
        let helpers = drawn.chain(header.committee_keys()).filter(|&helper| seen.insert(helper));
        let domain = |helper| header.has_domains().then(|| body.ring.domain(helper)).flatten();
        let helpers = helpers.map(|helper| (helper, domain(helper)));
        within_cap(helpers, size, header.quorums().faults())
            .iter()
            .any(|&(helper, _)| helper == key)
    }
}

/// What one node does as a helper, for one epoch.
pub(crate) struct Helper {
    shares: Vec<u32>,
    prober: Prober,
}

impl Helper {
    /// `None` unless the coin has drawn `me` for some share.
    pub fn new(config: &Config, me: MemberId) -> Option<Self> {
        let all = (0..).map_while(|index| ProbeShare::of(config, index));
        let own: Vec<_> =
            all.filter(|share| config.has_member(me) && share.has_helper(me.key)).collect();
        // The committee probes these already.
        let is_watched =
            |member: &Member| config.body().carry_over.silence.contains_key(&member.key());
        let members = own.iter().flat_map(ProbeShare::members).filter(|member| !is_watched(member));
        let shares = own.iter().map(|share| share.index).collect();
        (!own.is_empty()).then(|| Self { shares, prober: Prober::new(members, config) })
    }

    pub fn prober(&mut self) -> &mut Prober {
        &mut self.prober
    }

    /// Probes, and after each round reports the members whose state differs from the Config's. A
    /// large cluster always has changes waiting, so its epochs are short, and a round has to end
    /// within the shortest.
    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        let settings = config.settings();
        let spacing = settings.probe_interval.min(settings.epoch.min(settings.min_epoch) / 2);
        if !self.prober.advance(config, spacing, io) {
            return;
        }
        // Counting an inactive member's silence can wait until the committee has room.
        let has_room = config.body().carry_over.silence.len() < MAX_WATCHED / 4;
        let member = |key: &PublicKey| config.member(*key);
        let silent = self.prober.silence.keys().filter_map(member).filter(|m| m.active || has_room);
        let suspects: Vec<_> =
            silent.chain(self.prober.returned.iter().filter_map(member)).collect();
        for share in self.shares.iter().filter_map(|&index| ProbeShare::of(config, index)) {
            let own = suspects.iter().filter_map(|suspect| share.member(suspect.position));
            let members: Vec<_> = own.map(|member| member.position).collect();
            if !members.is_empty() {
                let report = EpochMessage::Suspects { share: share.index, members };
                io.broadcast(
                    config.header().committee_keys(),
                    Message::InEpoch(config.epoch(), report),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Header, Settings, fixtures};

    use super::*;

    #[test]
    fn each_share_has_helpers_of_four_domains_though_one_has_most_members_and_one_is_inactive() {
        let domains: Vec<_> = (0..40).map(|n| if n < 4 { n } else { 0 }).collect();
        let settings = Settings { probe_share: 4, ..Settings::default() };
        let genesis = fixtures::labelled_genesis(&domains, settings, 0).with_domains_on();
        let founded = genesis.unwrap().config();
        let (mut body, last) = (founded.body().clone(), fixtures::member(3).key);
        let mut inactive = founded.member(last).unwrap().clone();
        inactive.active = false;
        body.ring.put(inactive);
        let config =
            Config::assemble(Header { epoch: Epoch::FIRST, ..founded.header().clone() }, body);
        for share in (0..10).map(|index| ProbeShare::of(&config, index).unwrap()) {
            let helpers = (0..40).filter(|&n| share.has_helper(fixtures::member(n).key));
            let mut of_helpers: Vec<_> = helpers.map(|n| domains[n]).collect();
            of_helpers.sort();
            assert_eq!(of_helpers, [0, 1, 2, 3]);
        }
    }
}
