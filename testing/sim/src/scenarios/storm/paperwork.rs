//! What admins send the committee in the `operators` storm, rightly and wrongly.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rota_core::{
    Amendment, CertificateBody, ClusterId, Consistency, Epoch, Grant, Setting, VerifiedCertificate,
    fixtures,
};
use rota_ms::{EpochMessage, Question};
use rota_node::{Call, Message, Order};

use super::{Storm, ms};
use crate::checks::ensure;
use crate::{Verdict, World};

pub(super) const EVENTS: [&str; 3] =
    ["counterfeit certificates", "spent admissions", "proactive recoveries"];
/// Only certificates that must be refused set `remove_after` to this.
const TELLTALE: Duration = Duration::from_hours(777);
const TABLE: &str = "side";

impl Storm {
    /// Sends the seats a certificate with one flaw, past the checks of an honest client.
    pub(super) fn submit_counterfeit(&mut self, world: &mut World) {
        let Some(config) = world.latest().cloned() else { return };
        let (mut cluster, mut signer) = (config.cluster(), fixtures::authority());
        let (mut serial, mut first_epoch, mut last_epoch) = (u64::MAX, Epoch::GENESIS, None);
        match (self.rng.random_range(0..5), config.body().carry_over.serial.checked_sub(1)) {
            (0, _) => cluster = ClusterId(self.rng.random()),
            (1, _) => first_epoch = Epoch(config.epoch().0 + 1000),
            (2, _) => last_epoch = Some(Epoch(config.epoch().0 - 1)),
            (3, Some(superseded)) => serial = superseded,
            _ => signer = fixtures::key(self.admin),
        }
        let grant = Grant::Set { serial, settings: vec![Setting::RemoveAfter(TELLTALE)] };
        let certificate = VerifiedCertificate::sign(
            &signer,
            cluster,
            CertificateBody { first_epoch, last_epoch, grant },
        );
        let question = Question::Submit(Box::new(certificate.into_signed()));
        let ask = EpochMessage::Ask { id: u64::MAX, question };
        let message = Message::Ms(rota_ms::Message::InEpoch(config.epoch(), ask));
        for key in config.header().committee_keys() {
            world.host_of(key).inspect(|&seat| world.forge(self.admin, seat, message.clone()));
        }
        world.count("counterfeit certificates", 1);
    }

    /// The admin may be out of date, or ahead.
    pub(super) fn amend(&mut self, world: &mut World) {
        let policy = world.latest().and_then(|config| config.policy(TABLE).ok()?);
        let next = policy.map_or(1, |policy| policy.revision + 1);
        let writers = (0..world.hosts()).sample(&mut self.rng, 2).into_iter();
        let amendment = Amendment {
            table: TABLE.into(),
            revision: if self.rng.random() { next } else { self.rng.random_range(1..=next + 1) },
            consistency: Consistency::Strong,
            writers: writers.map(|host| world.member(host).key).collect(),
            last_stamp: Some(world.date()),
        };
        world.begin(self.admin, Call::Order(Order::Amend(amendment)), ms(2000));
    }

    pub(super) fn begin_recovery(&mut self, world: &mut World) {
        let begun = world.latest().map_or(0, |config| config.body().carry_over.refresh.begun);
        world.begin(self.admin, Call::Order(Order::Refresh(begun + 1)), ms(2000));
    }
}

/// Each node that was admitted and then removed starts afresh, with the admission that it has used.
pub(super) fn reapply(world: &mut World) {
    let Some(config) = world.latest().cloned() else { return };
    for node in world.nodes().skip(world.genesis.founders.len()).collect::<Vec<_>>() {
        let key = world.member(node).key;
        if config.body().removed.contains_key(&key) && !config.lists(key) {
            world.wipe(node);
            world.start(node);
            world.count("spent admissions", 1);
        }
    }
}

/// \[S2\] \[S4\] No Config has obeyed a counterfeit, or an admission for a second time.
pub(super) fn check(world: &World) -> Verdict {
    world.configs().zip(world.configs().skip(1)).try_for_each(|(old, new)| {
        ensure(new.body().carry_over.settings.remove_after != TELLTALE, || {
            format!("epoch {} obeys a counterfeit certificate", new.epoch())
        })?;
        ensure(old.body().removed.iter().all(|&(key, _)| new.member(key).is_none()), || {
            format!("epoch {} takes a removed node back", new.epoch())
        })
    })
}
