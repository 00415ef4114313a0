//! Admits and revokes, so that each address has one member: the key that answers there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rota_client::{Client, Profile, Status};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile, RequestFile};
use rota_core::{Address, Domain, Epoch, Grant, PublicKey, Setting, Settings, document};
use serde_json::Value;

use super::plan::{Plan, StatefulSet};
use super::report::{Report, Wait};
use super::scaling::{self, Presence, Shrinking};
use super::survey::Survey;
use super::{founding, profiles, zones};
use crate::authority::{Authority, Validity};
use crate::cli::Steward;
use crate::commands::cluster::version_warning;
use crate::failure::{Failure, Result};
use crate::files::Access;

/// Between two admissions for one address.
const REST: Duration = Duration::from_secs(30);
/// How often a client's Secret is read again, in case it has been emptied.
const RECHECK: Duration = Duration::from_mins(1);
/// For a call to the cluster. It is short, since a round that waits notices no change of size.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Context {
    authority: Authority,
    genesis: GenesisFile,
    cluster: ClusterFile,
    /// Under a key of its own, which lasts as long as the process.
    client: Client,
    epoch: u64,
    /// Whether domains are on. A member that has lost its disk is then revoked only once its successor
    /// has joined, since it may be the last of its domain, and the cap would loosen in between.
    admits_first: bool,
    /// The members whose revocations wait.
    revoked: BTreeSet<PublicKey>,
    admitted: BTreeMap<Address, Instant>,
    /// The labels that the committee has accepted from this process, and the epoch in which it did.
    labelled: BTreeMap<PublicKey, (Domain, u64)>,
    /// Each client's entry as it was last carried out, and when that was.
    issued: BTreeMap<String, (Value, Instant)>,
    shrinking: Shrinking,
    /// The settings that the committee has last accepted from this process.
    submitted: Option<Vec<Setting>>,
    has_warned: bool,
}

/// A node that the Config lists.
struct Listed {
    key: PublicKey,
    address: Address,
    is_member: bool,
    /// Whether a group may count on it, as on any leaver and any member that is not inactive.
    is_needed: bool,
}

fn listed(status: &Status) -> Result<Vec<Listed>> {
    let members = status.members.iter().map(|node| (node, true));
    let parse = |(node, is_member): (&rota_client::Member, bool)| {
        Ok(Listed {
            key: node.key.to_string().parse().map_err(Failure::bad_input)?,
            address: node.address.parse().map_err(Failure::bad_input)?,
            is_member,
            is_needed: node.active || !is_member,
        })
    };
    members.chain(status.leaving.iter().map(|node| (node, false))).map(parse).collect()
}

fn settings_in_force(status: &Status) -> Settings {
    let parse = |(name, value): &(String, String)| format!("{name}={value}").parse().ok();
    Settings::default().with(&status.settings.iter().filter_map(parse).collect::<Vec<_>>())
}

/// The fewest members that the cluster can be left with, once it has the `wanted` settings.
fn members_needed(status: &Status, wanted: &[Setting]) -> usize {
    let mut settings = settings_in_force(status).with(wanted);
    if Setting::auto_committee_among(wanted).unwrap_or(status.is_f_ms_auto) {
        // The revocations themselves lower it.
        settings.f_ms = 1;
    }
    settings.members_needed()
}

impl Context {
    pub async fn open(
        args: &Steward,
        plan: &Plan,
        survey: &Survey,
        report: &Report,
    ) -> std::result::Result<Self, Wait> {
        let (authority, genesis, cluster) = founding::complete(args, plan, survey, report).await?;
        let mut profile = authority.admin(&cluster, "steward")?;
        profile.cluster.seeds.extend(plan.resolvable());
        let client = Profile::parse(document::render(&profile).as_bytes()).and_then(Client::new);
        let (revoked, admitted, issued, shrinking) = Default::default();
        Ok(Self {
            authority,
            genesis,
            cluster,
            client: client.map_err(Failure::from)?.with_timeout(TIMEOUT),
            epoch: 0,
            admits_first: false,
            revoked,
            admitted,
            labelled: BTreeMap::new(),
            issued,
            shrinking,
            submitted: None,
            has_warned: false,
        })
    }

    /// Takes every step that can be taken now, and returns what is left. A step that fails holds up no other.
    pub async fn reconcile(
        &mut self,
        args: &Steward,
        plan: &Plan,
        survey: &Survey,
        report: &Report,
    ) -> std::result::Result<Vec<Wait>, Wait> {
        founding::check_data(&self.genesis, args, plan, survey)?;
        // Asked after the survey, so a node that has left and stopped by then is no longer listed.
        let (status, is_fresh) = match self.client.status().await {
            Ok(status) => (status, true),
            Err(_) => (self.client.check_up().await.map_err(Failure::from)?.last_known, false),
        };
        let listed = listed(&status)?;
        let needed = members_needed(&status, plan.settings().unwrap_or_default());
        if let Some(set) = &plan.set {
            self.judge_size(set, &listed, (plan.nodes.len(), needed), survey, is_fresh, report)?;
        }
        if !is_fresh {
            let text = "the committee does not answer; see `rota status`";
            return Err(Wait::warning("Unavailable", text.into()));
        }
        (self.epoch, self.admits_first) = (status.epoch().get(), zones::are_in_force(&status));
        self.revoked.retain(|key| listed.iter().any(|node| node.key == *key));

        let mut waits = Vec::new();
        // With flags, the operator may have members that the steward is not told of.
        let may_retire = plan.set.is_none() || plan.nodes.len() >= needed;
        if !may_retire {
            let text = format!("the cluster's settings need {needed} members; raise `replicas`");
            waits.push(Wait::warning("TooFew", text));
        }
        waits.extend(self.retire_members(&listed, may_retire, plan, survey, report).await);
        waits.extend(self.admit_nodes(&listed, &status, args, plan, survey, report).await);
        waits.extend(self.label_members(&status, plan, report).await);
        for (name, entry) in &plan.clients {
            if let Err(failure) = self.issue((name, entry), status.version, args, report).await {
                waits.push(Wait::warning("Failed", format!("the client {name}: {failure}")));
            }
        }
        match self.apply_settings(plan, &status, report).await {
            Ok(true) => {}
            Ok(false) => waits
                .push(Wait::normal("Waiting", "waiting for the settings to take effect".into())),
            Err(failure) => waits.push(Wait::warning("Failed", format!("the settings: {failure}"))),
        }
        Ok(waits)
    }

    /// Revokes the members that the plan retires, and those whose address has gone to another key.
    async fn retire_members(
        &mut self,
        listed: &[Listed],
        may_retire: bool,
        plan: &Plan,
        survey: &Survey,
        report: &Report,
    ) -> Vec<Wait> {
        let mut waits = Vec::new();
        for Listed { key, address, is_member, .. } in listed {
            let retires = may_retire && plan.retires(address);
            let is_replaced = survey.has_replaced(*key, address) && !self.is_spared(*key, listed);
            if !is_member || retires || is_replaced {
                if *is_member {
                    waits.extend(
                        self.revoke(*key, address, plan, report).await.err().map(Wait::from),
                    );
                }
                let text = format!("waiting for {} to hand its data over", plan.name(address));
                waits.push(Wait::normal("Retiring", text));
            }
            if retires {
                // The rest is for a node that changes its key by itself.
                self.admitted.remove(address);
            }
        }
        waits
    }

    /// Whether the member with `key` stays until another has joined at its address. Only the last one
    /// there does, so a node gathers no members by showing one key after another.
    fn is_spared(&self, key: PublicKey, listed: &[Listed]) -> bool {
        let staying = || listed.iter().filter(|it| it.is_member && !self.revoked.contains(&it.key));
        let address = staying().find(|it| it.key == key).map(|it| &it.address);
        self.admits_first && staying().filter(|it| Some(&it.address) == address).count() == 1
    }

    /// Admits each of the plan's nodes that the Config does not list.
    async fn admit_nodes(
        &mut self,
        listed: &[Listed],
        status: &Status,
        args: &Steward,
        plan: &Plan,
        survey: &Survey,
        report: &Report,
    ) -> Vec<Wait> {
        let mut waits = Vec::new();
        for address in &plan.nodes {
            let name = plan.name(address);
            let has_member = listed.iter().any(|node| node.is_member && node.address == *address);
            match survey.request(address) {
                Ok(request) if !listed.iter().any(|node| node.key == request.node.key) => {
                    match zones::placed(plan, Some(status), request) {
                        Ok(_) if plan.is_stopping(address) => {}
                        Ok(request) => waits.extend(
                            self.admit(&request, listed, args, plan, report)
                                .await
                                .err()
                                .map(Wait::from),
                        ),
                        Err(wait) => waits.push(wait),
                    }
                    waits.push(Wait::normal("Joining", format!("waiting for {name} to join")));
                }
                Err(cause) if !has_member => {
                    waits.push(Wait::normal(
                        "Waiting",
                        format!("waiting for {name}, to admit it: {cause}"),
                    ));
                }
                _ => {}
            }
        }
        waits
    }

    /// Gives each member its pod's zone for a domain, if the plan says so.
    async fn label_members(&mut self, status: &Status, plan: &Plan, report: &Report) -> Vec<Wait> {
        // A label shows in the next Config, so one that still does not has been overtaken.
        self.labelled.retain(|_, (_, epoch)| status.epoch().get() <= *epoch + 1);
        let mut waits = Vec::new();
        let mislabelled: Vec<_> = zones::mislabelled(plan, status).collect();
        for member in mislabelled.into_iter().filter(|_| status.version > 1) {
            waits.push(match member {
                Ok((key, address, zone)) => {
                    let what = format!("{} in the domain {zone}", plan.name(&address));
                    match self.label(key, zone).await {
                        Ok(is_new) => {
                            if is_new {
                                report.did("Labelled", format!("put {what}"));
                            }
                            Wait::normal("Waiting", format!("waiting for an epoch with {what}"))
                        }
                        Err(failure) => {
                            Wait::warning("Failed", format!("putting {what}: {failure}"))
                        }
                    }
                }
                Err(wait) => wait,
            });
        }
        waits
    }

    /// Returns whether the label had yet to be submitted.
    async fn label(&mut self, key: PublicKey, domain: Domain) -> Result<bool> {
        let is_known = self.labelled.get(&key).is_some_and(|(last, _)| *last == domain);
        if is_known || self.revoked.contains(&key) {
            return Ok(false);
        }
        let serial = self.authority.next_serial()?;
        self.submit(Grant::Label { serial, key, domain: domain.clone() }).await?;
        self.labelled.insert(key, (domain, self.epoch));
        Ok(true)
    }

    /// Sets the StatefulSet's size back, and ends the round, if the pods beyond it cannot be retired.
    fn judge_size(
        &mut self,
        set: &StatefulSet,
        listed: &[Listed],
        sizes: (usize, usize),
        survey: &Survey,
        is_fresh: bool,
        report: &Report,
    ) -> std::result::Result<(), Wait> {
        let surplus = listed.iter().filter(|node| node.is_needed).filter_map(|node| {
            let ordinal = set.ordinal(&node.address).filter(|&ordinal| ordinal >= set.replicas)?;
            let presence = match survey.request(&node.address) {
                Ok(request) if request.node.key == node.key => Presence::Answers,
                _ if is_fresh && !set.endpoints.contains_key(&ordinal) => Presence::Gone,
                _ => Presence::Doubtful,
            };
            Some((ordinal, presence))
        });
        let Some(refusal) = self.shrinking.judge(set, &surplus.collect(), sizes, Instant::now())
        else {
            return Ok(());
        };
        let (from, to, why) = (set.replicas, refusal.replicas, refusal.cause_and_remedy);
        scaling::set_back(set, to)?;
        report.tell(&Wait::warning(
            "ScaleRefused",
            format!("set replicas from {from} back to {to}: {why}"),
        ));
        Err(Wait::normal("Waiting", format!("waiting for {to} pods again")))
    }

    /// Each address has one file, and the key that this admitted is revoked before it is replaced. So
    /// a node cannot gather admissions by showing one key after another.
    async fn admit(
        &mut self,
        request: &RequestFile,
        listed: &[Listed],
        args: &Steward,
        plan: &Plan,
        report: &Report,
    ) -> Result {
        let (key, address) = (request.node.key, &request.node.address);
        if self.admitted.get(address).is_some_and(|last| last.elapsed() < REST) {
            return Ok(());
        }
        founding::publish(&self.genesis, args)?;
        let name =
            format!("{}.cert", address.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"));
        if let Some(CertificateFile { certificate, .. }) = args.enrolment.read(&name)?
            && let Some((admission, domain)) = certificate.body.grant.admission()
        {
            if admission.key != key {
                if !self.is_spared(admission.key, listed) {
                    self.submit(Grant::Revoke { key: admission.key }).await?;
                }
            } else if certificate.signer == self.authority.public_key()
                && domain == request.domain.as_ref()
                && certificate.body.check_epoch(Epoch(self.epoch)).is_ok()
            {
                return Ok(());
            }
        }
        args.enrolment.write(
            &name,
            &self.sign(Authority::admission(request.clone(), true)),
            Access::Public,
        )?;
        self.admitted.insert(address.clone(), Instant::now());
        report.did("Admitted", format!("admitted {}, with the key {key}", plan.name(address)));
        Ok(())
    }

    async fn revoke(
        &mut self,
        key: PublicKey,
        address: &Address,
        plan: &Plan,
        report: &Report,
    ) -> Result {
        if !self.revoked.contains(&key) {
            self.submit(Grant::Revoke { key }).await?;
            self.revoked.insert(key);
            report.did("Revoked", format!("revoked the key {key} of {}", plan.name(address)));
        }
        Ok(())
    }

    async fn issue(
        &mut self,
        (name, entry): (&str, &Value),
        version: u16,
        args: &Steward,
        report: &Report,
    ) -> Result {
        let last = self.issued.get(name).filter(|(last, _)| last == entry);
        if last.is_some_and(|(_, when)| when.elapsed() < RECHECK) {
            return Ok(());
        }
        let signer = (&self.authority, &self.cluster);
        if let Some(key) = profiles::issue((name, entry), signer, version, args, report)?
            && last.is_none()
        {
            self.submit(Grant::Revoke { key }).await?;
            report.did("Revoked", format!("revoked the key {key} of the client {name}"));
        }
        self.issued.insert(name.into(), (entry.clone(), Instant::now()));
        Ok(())
    }

    /// Submits the plan's settings, once each time that they change. Returns whether they are in force.
    async fn apply_settings(
        &mut self,
        plan: &Plan,
        status: &Status,
        report: &Report,
    ) -> Result<bool> {
        let settings = plan.settings()?;
        let version = Setting::version_among(settings);
        if self.submitted.as_deref() != Some(settings) {
            if let Some(warning) =
                version.and_then(|wanted| version_warning(wanted, status.version))
                && !std::mem::replace(&mut self.has_warned, true)
            {
                tracing::warn!("{}", warning.trim_start_matches("warning: "));
            }
            if let Some(grant) = self.authority.standing_settings(settings, status.version)? {
                let raise = grant.raise();
                self.submit(grant).await?;
                if let Some(version) = raise {
                    report.did("Raised", format!("raised the cluster to version {version}"));
                }
            }
            self.submitted = Some(settings.to_vec());
        }
        let in_force = settings_in_force(status);
        Ok(in_force.with(settings) == in_force
            && Setting::domains_among(settings)
                .is_none_or(|is_on| is_on == zones::are_in_force(status))
            && version.is_none_or(|it| it.0 <= status.version))
    }

    fn sign(&self, grant: Grant) -> CertificateFile {
        self.authority.sign(&self.cluster, Validity::from_epoch(self.epoch), grant)
    }

    async fn submit(&self, grant: Grant) -> Result {
        Ok(self.client.admin().submit(document::render(&self.sign(grant)).as_bytes()).await?)
    }
}
