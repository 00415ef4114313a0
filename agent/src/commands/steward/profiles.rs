//! Issues the profiles that the plan lists, each into a Secret of its own.
//!
//! Objects are named under their writer's key, so a profile keeps its key for good: a new role or new
//! limits are a new credential for the same key.

use rota_core::files::{ClusterFile, ProfileFile};
use rota_core::{Grant, Limits, PublicKey, Role};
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
    /// `None` keeps the role that the profile has, and makes a new one a writer.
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
    if entry.revoked {
        let key = issued.map(|profile| profile.secret_key.public());
        let admin = args.admin.read::<ProfileFile>(PROFILE)?;
        if key.is_some() && key == admin.map(|profile| profile.secret_key.public()) {
            return Err(Failure::bad_input(format!(
                "it has the key of {}, which the steward does not revoke",
                args.admin
            )));
        }
        return Ok(key);
    }

    let is_first = issued.is_none();
    let old = match issued {
        None if entry.is_gateway && founding::gateway_was_admin(args)? => {
            args.admin.read(PROFILE)?
        }
        issued => issued,
    };
    let old_role = old.as_ref().and_then(|profile| match profile.credential.body.grant {
        Grant::Client { role, .. } => Some(role),
        _ => None,
    });
    let role = entry.role.or(old_role).unwrap_or(Role::Writer);
    let secret_key =
        old.as_ref().map_or_else(|| KeyFile::generate().secret_key, |old| old.secret_key.clone());
    let key = secret_key.public();
    let grant =
        Authority::credential(key, name, role, entry.limits().map_err(Failure::bad_input)?)?;
    let is_current = |old: &ProfileFile| {
        old.cluster.id == cluster.id
            && old.credential.signer == authority.public_key()
            && old.credential.body.grant == grant
    };
    if !is_first && old.as_ref().is_some_and(is_current) {
        return Ok(None);
    }
    let credential = authority.sign(cluster, Validity::FOR_EVER, grant).certificate;
    let profile = ProfileFile { secret_key, cluster: cluster.clone(), credential };
    // The first write replaces nothing, or two stewards could hand out two keys.
    if is_first {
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
