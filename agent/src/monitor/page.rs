//! What the status page draws. It is served as `/status.json`, so fields may be added and none removed.

use rota_core::{Config, Contact, Group, Member, PublicKey, RingId, Support};
use rota_node::{Margin, Tolerance};
use serde_json::{Value, json};

use super::{Monitor, Sight, phase, unix_seconds};

/// The most nodes, and the most handovers, that the page lists.
const MAX_SHOWN: usize = 512;

/// A position on the ring as a fraction of a full turn, from 0 to 1.
fn turn(position: RingId) -> f64 {
    position.0 as f64 / 2f64.powi(64)
}

impl Monitor {
    pub(super) fn page(&self) -> Value {
        self.refresh_releases();
        let (sight, me) = (self.sight().clone(), self.0.key);
        json!({
            "now": unix_seconds(),
            "address": self.0.address,
            "version": env!("CARGO_PKG_VERSION"),
            "ready": sight.state.is_ready(),
            "state": sight.state.to_string(),
            "state_name": sight.state.name(),
            "phase": sight.stage.map(|(stage, _)| phase(stage)),
            "timeline": sight.timeline.entries(),
            "cluster": sight.config.as_ref().map(|config| cluster(config, &sight, me)),
        })
    }
}

/// The part of the page that describes the cluster, as the node `me` sees it.
fn cluster(config: &Config, sight: &Sight, me: PublicKey) -> Value {
    let (silent, releases) = (sight.silent(me), sight.releases.of(config, me));
    let body = config.body();
    let suspensions = config.header().suspensions();
    let node = |contact: &Contact, state: &str, member: Option<&Member>| {
        let key = contact.id.key;
        let led = member
            .filter(|member| member.active)
            .and_then(|member| config.group_for(member.position));
        json!({
            "key": key,
            "address": contact.address,
            "domain": member.and_then(|_| config.domain(key)),
            "state": state,
            "suspended": suspensions.contains(key),
            "release": releases.get(&key).map(Support::release),
            "max_version": releases.get(&key).map(|support| support.max_version),
            "committee": config.header().committee.contains(contact),
            "silent_for": sight.silence.get(&key).filter(|_| silent.contains(&key)).map(|silence| silence.as_secs()),
            "position": member.map(|member| turn(member.position)),
            "share": led.as_ref().map(|group| group.arc.share()),
            "settling": led.is_some_and(|group| config.handover(group.id).is_some()),
        })
    };
    let members = config
        .members()
        .map(|m| node(&m.contact, if m.active { "active" } else { "inactive" }, Some(m)));
    let leavers = body.leaving.iter().map(|contact| node(contact, "leaving", None));

    let handover = |group: Group| {
        let predecessors = config.predecessors(group.id);
        let newcomers = group
            .members
            .iter()
            .filter(|id| !predecessors.iter().all(|old| old.members.contains(id)));
        let newcomers: Vec<_> = newcomers.filter_map(|id| config.address(id.key)).collect();
        json!({ "leader": config.address(group.id.leader), "since": group.id.birth, "share": group.arc.share(), "newcomers": newcomers })
    };
    let handovers =
        body.handovers.iter().filter_map(|handover| config.group(handover.group)).map(handover);
    let concerns = rota_node::concerns(config, &silent, &releases).into_iter();
    let (tolerance, margin) = (Tolerance::of(config), Margin::of(config, &silent));
    json!({
        "id": config.cluster(),
        "epoch": config.epoch(),
        "version": config.version(),
        "members": config.size(),
        "active": body.ring.active(),
        "tolerates": { "nodes": tolerance.nodes, "domains": tolerance.domains },
        "committee": {
            "seats": config.header().committee.len(),
            "auto": config.header().extensions.has_auto_committee(),
            "survives": margin.at_once,
            "survives_in_turn": margin.in_turn,
        },
        "settings": config.setting_pairs().collect::<Vec<_>>(),
        "nodes": leavers.chain(members).take(MAX_SHOWN).collect::<Vec<_>>(),
        "handovers": handovers.take(MAX_SHOWN).collect::<Vec<_>>(),
        "concerns": concerns.map(|c| json!({ "outage": c.is_outage, "what": c.what, "remedy": c.remedy })).collect::<Vec<_>>(),
    })
}
