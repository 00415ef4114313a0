//! Issues the profiles that the plan lists, each into a Secret of its own.
//!
//! Objects are named under their writer's key, so a profile keeps its key for good: a new role or new
//! limits are a new credential for the same key.

use rota_core::files::{ClusterFile, ProfileFile};
use rota_core::{Limits, PublicKey, Role};
use serde::Deserialize;
use serde_json::Value;

use super::founding::{self, PROFILE};
use super::report::Report;
use crate::authority::{Authority, Validity};
use crate::cli::{Steward, parse_rate, parse_size};
use crate::failure::{Failure, Result};
use crate::files::{Access, KeyFile};
use crate::place::Place;

/// One of the chart's `clients`. A field that this release does not know may narrow the client's rights,
/// so an entry with one is refused, and not issued without it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Entry {
    secret: String,
    /// `None` is a writer, except for a gateway that has the admin's key.
    role: Option<Role>,
    quota: Option<String>,
    rate: Option<String>,
    #[serde(default)]
    revoked: bool,
    /// Whether the chart's gateway uses the profile.
    #[serde(default)]
    is_gateway: bool,
}

impl Entry {
    fn limits(&self) -> std::result::Result<Limits, &'static str> {
        Ok(Limits {
            quota_bytes: self.quota.as_deref().map(parse_size).transpose()?,
            bytes_per_second: self.rate.as_deref().map(parse_rate).transpose()?,
        })
    }
}

/// Makes the Secret of the client `name` hold what `entry` asks for. Returns its key, if that is to be revoked.
pub fn issue(
    (name, entry): (&str, &Value),
    (authority, cluster): (&Authority, &ClusterFile),
    args: &Steward,
    report: &Report,
) -> Result<Option<PublicKey>> {
    let entry = Entry::deserialize(entry).map_err(Failure::bad_input)?;
    let place: Place = format!("secret:{}", entry.secret).parse().map_err(Failure::bad_input)?;
    let issued = place.read::<ProfileFile>(PROFILE)?;
    let admins_key = args.admin.read::<ProfileFile>(PROFILE)?.map(|admin| admin.secret_key);
    let is_admins = |key| admins_key.as_ref().is_some_and(|admins| admins.public() == key);
    if entry.revoked {
        let key = issued.map(|profile| profile.secret_key.public());
        if key.is_some_and(is_admins) {
            return Err(Failure::bad_input(format!(
                "it has the key of {}, which the steward does not revoke",
                args.admin
            )));
        }
        return Ok(key);
    }

    let secret_key = match (&issued, &admins_key) {
        (Some(issued), _) => issued.secret_key.clone(),
        (None, Some(admins)) if entry.is_gateway && founding::gateway_was_admin(args)? => {
            admins.clone()
        }
        (None, _) => KeyFile::generate().secret_key,
    };
    let key = secret_key.public();
    let role = entry.role.unwrap_or(if is_admins(key) { Role::Admin } else { Role::Writer });
    let grant =
        Authority::credential(key, name, role, entry.limits().map_err(Failure::bad_input)?)?;
    let is_current = |old: &ProfileFile| {
        old.cluster.id == cluster.id
            && old.credential.signer == authority.public_key()
            && old.credential.body.grant == grant
    };
    if issued.as_ref().is_some_and(is_current) {
        return Ok(None);
    }
    let credential = authority.sign(cluster, Validity::FOR_EVER, grant).certificate;
    let profile = ProfileFile { secret_key, cluster: cluster.clone(), credential };
    // The first write replaces nothing, or two stewards could hand out two keys.
    if issued.is_none() {
        place.write(PROFILE, &profile, Access::Secret)?;
    } else {
        place.replace_secret(PROFILE, &profile)?;
    }
    report.did(
        "Issued",
        format!("{place} has the profile of {name}, with the role {role} and the key {key}"),
    );
    Ok(None)
}
