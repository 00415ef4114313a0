//! \[S61\] The committee's judgement of labels, of `domains=on`, and of the settings that follow it.
//!
//! None of them may leave a cluster with domains on whose groups or committee cannot be filled
//! within the caps. Each is judged against all that has been accepted before it, so two that are
//! harmless alone cannot do that together.

use rota_core::{
    Census, Change, ClusterVersion, Domain, MobileTerms, PublicKey, Refusal, Setting, Settings,
};

use super::{Accepted, MAX_WAITING};

impl Accepted {
    /// The domain that a member will have in the next Config.
    pub(super) fn domain(&self, key: PublicKey) -> Option<&Domain> {
        self.labels.get(&key).or_else(|| self.config.domain(key))
    }

    /// Whether the next Config's caps rest on labels that this one's do not.
    pub(in crate::epoch_state) fn has_relabelled(&self) -> bool {
        !self.labels.is_empty() || !self.config.header().has_domains()
    }

    fn is_active(&self, key: PublicKey) -> bool {
        self.config.member(key).is_some_and(|member| member.active)
    }

    /// The members that can be relied on to fill places: neither those that are revoked, nor joiners,
    /// which may never come. Whoever lacks a domain is counted in any case.
    fn census(&self) -> Census {
        let mut census = self.config.census().clone();
        for (&key, domain) in &self.labels {
            census.remove(self.config.domain(key), self.is_active(key));
            census.add(Some(domain), self.is_active(key));
        }
        for &(key, ref change) in &self.carry_over.changes {
            match (change, self.domain(key)) {
                (Change::Revoke, Some(domain)) => census.remove(Some(domain), self.is_active(key)),
                (Change::Add { .. }, _) if !self.joiner_domains.contains_key(&key) => {
                    census.add(None, true);
                }
                _ => {}
            }
        }
        census
    }

    /// `wanted` with the present f if that is larger, since a lower one may have to wait.
    fn with_f_in_force(&self, wanted: Settings) -> Settings {
        Settings { f: wanted.f.max(self.config.settings().f), ..wanted }
    }

    /// Why the member with `key` cannot be given `domain`.
    pub(super) fn objection_to_label(&self, key: PublicKey, domain: &Domain) -> Option<Refusal> {
        if self.config.version() < ClusterVersion::V2 {
            return Some(Refusal::NeedsRaise);
        }
        if self.config.member(key).is_none() {
            return Some(Refusal::NoMember);
        }
        if self.labels.len() >= MAX_WAITING {
            return Some(Refusal::PastLimit);
        }
        if !self.extensions.has_domains() {
            return None;
        }
        if self.is_revoked(key) {
            return Some(Refusal::Revoked);
        }
        let (mut census, settings) =
            (self.census(), &self.with_f_in_force(self.carry_over.settings));
        let before = census.shortfall(settings);
        census.remove(self.domain(key), self.is_active(key));
        census.add(Some(domain), self.is_active(key));
        // Where revocations have left too few domains, it may take several labels to mend that.
        let after = census.shortfall(settings);
        let is_fit = (after == 0 || after < before) && census.has_active_quorums(settings);
        (!is_fit).then_some(Refusal::TooFewDomains)
    }

    /// Why the domains stand against these changes of settings.
    pub(super) fn objection_to_domains(&self, changes: &[Setting]) -> Option<Refusal> {
        let (old, wanted) = (self.carry_over.settings, self.carry_over.settings.with(changes));
        match (self.extensions.has_domains(), Setting::domains_among(changes)) {
            (true, Some(false)) => return Some(Refusal::DomainsStayOn),
            (true, _) if !needs_more(&wanted, &old) => return None,
            (false, None | Some(false)) => return None,
            _ => {}
        }
        let census = self.census();
        if census.unlabelled() > 0 {
            return Some(Refusal::LacksDomain);
        }
        let wanted = self.with_f_in_force(wanted);
        let is_fit = census.shortfall(&wanted) == 0 && census.has_active_quorums(&wanted);
        (!is_fit).then_some(Refusal::TooFewDomains)
    }
}

/// Whether `wanted` calls for a larger group, committee or set of a mode's replicas than `old`.
fn needs_more(wanted: &Settings, old: &Settings) -> bool {
    let keepers = |settings| MobileTerms::of(settings).map(|terms| terms.replicas);
    wanted.f > old.f
        || wanted.f_ms > old.f_ms
        || wanted.f_attested > old.f_attested
        || keepers(wanted) > keepers(old)
}
