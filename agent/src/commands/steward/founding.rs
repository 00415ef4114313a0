//! Each step of a founding is kept before the next begins, and none is ever taken twice.

use std::time::Duration;

use rota_core::Settings;
use rota_core::document::Document;
use rota_core::files::{ClusterFile, GenesisFile, ProfileFile};
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use super::report::{Report, Wait};
use super::survey::Survey;
use super::zones;
use crate::authority::{self, Authority};
use crate::cli::Steward;
use crate::failure::{Failure, Result};
use crate::files::{self, Access, KeyFile};
use crate::stranger;

const GENESIS: &str = "genesis.toml";
const CLUSTER: &str = "cluster.toml";
const FOUNDING: &str = "founding.toml";
pub const PROFILE: &str = "client.toml";
/// How long one round waits for the cluster's first epoch.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Marks a cluster whose gateway has never had the admin's profile. Release 1's chart gave it that, and
/// left no such file.
#[derive(Serialize, Deserialize)]
struct Founding {
    gateway_has_own_key: bool,
}

impl Document for Founding {
    const KIND: &'static str = "founding";
}

/// Whether the chart's gateway may have written objects under the admin's key.
pub fn gateway_was_admin(args: &Steward) -> Result<bool> {
    Ok(!args.authority.read::<Founding>(FOUNDING)?.is_some_and(|it| it.gateway_has_own_key))
}

pub async fn complete(
    args: &Steward,
    plan: &Plan,
    survey: &Survey,
    report: &Report,
) -> std::result::Result<(Authority, GenesisFile, ClusterFile), Wait> {
    let Steward { authority: vault, enrolment, admin, .. } = args;
    // The copy beside the key is the one that counts, so that losing the other founds nothing new.
    let genesis = vault.read::<GenesisFile>(GENESIS)?.or(enrolment.read(GENESIS)?);
    let authority = match vault.read::<KeyFile>(authority::KEY)? {
        Some(file) => Authority::online(file.secret_key),
        None if genesis.is_some() => {
            return Err(Wait::from(Failure::bad_input(format!(
                "there is a cluster already, and {vault} lacks its {}; put that back",
                authority::KEY
            ))));
        }
        None => {
            survey.founders(plan)?;
            let file = KeyFile::generate();
            vault.write(authority::KEY, &file, Access::Secret)?;
            Authority::online(file.secret_key)
        }
    };
    let genesis = match genesis {
        Some(genesis) => genesis,
        None => {
            let founders = survey.founders(plan)?;
            let founders = founders.iter().map(|request| zones::placed(plan, None, request));
            let founders = founders.collect::<std::result::Result<Vec<_>, _>>()?;
            let count = founders.len();
            let genesis = authority.genesis(Settings::default(), plan.settings()?, founders)?;
            if plan.set.is_some() {
                vault.write(FOUNDING, &Founding { gateway_has_own_key: true }, Access::Public)?;
            }
            vault.write(GENESIS, &genesis, Access::Unique)?;
            report.did("Founding", format!("signed the genesis of {count} founders"));
            genesis
        }
    };
    check_data(&genesis, args, plan, survey)?;
    publish(&genesis, args)?;

    let silence = |_| {
        Wait::normal(
            "Waiting",
            format!("waiting for the cluster of the genesis in {vault} to answer"),
        )
    };
    let seeds = plan.resolvable();
    if seeds.is_empty() {
        return Err(Wait::normal("Waiting", "waiting for the pods to start".into()));
    }
    // A founder's pod may have been scaled away, and then its name is not to be looked up either.
    let pinned = match plan.set {
        Some(_) => stranger::pin_through(&genesis.genesis, seeds, TIMEOUT).await,
        None => stranger::pin(&genesis.genesis, &seeds, TIMEOUT).await,
    };
    let mut cluster = pinned.map_err(silence)?;
    if cluster.signers.is_some() {
        return Err(Wait::from(Failure::Refused(
            "the cluster's authority has several keys, and a steward cannot sign alone; stop it, \
             and sign offline"
                .into(),
        )));
    }
    if cluster.authority != authority.public_key() {
        return Err(Wait::from(Failure::Refused(format!(
            "the cluster obeys another authority than the one in {vault}; put its key there"
        ))));
    }
    cluster.seeds.splice(..0, plan.seeds.iter().cloned());
    enrolment.write(CLUSTER, &cluster, Access::Public)?;
    match admin.read::<ProfileFile>(PROFILE)? {
        Some(profile) if profile.cluster.id == cluster.id => {}
        Some(_) => {
            return Err(Wait::from(Failure::bad_input(format!(
                "{PROFILE} in {admin} is of another cluster; take it out"
            ))));
        }
        None => {
            let profile = authority.admin(&cluster, "admin")?;
            admin.write(PROFILE, &profile, Access::Secret)?;
            let key = profile.secret_key.public();
            report.did("Issued", format!("{admin} has an admin's profile, with the key {key}"));
        }
    }
    copy_admin(args)?;
    Ok((authority, genesis, cluster))
}

/// Says what to do if the nodes have all lost their data. The steward founds nothing anew by itself, since
/// the volumes may only be mounted wrongly, and the old authority's key is needed to recover from them.
pub fn check_data(
    genesis: &GenesisFile,
    Steward { authority: vault, enrolment, admin, .. }: &Steward,
    plan: &Plan,
    survey: &Survey,
) -> std::result::Result<(), Wait> {
    if !survey.has_lost(&genesis.genesis) {
        return Ok(());
    }
    let remedy = match plan.set {
        Some(_) => format!(
            "uninstall the release, delete {vault}, {admin} and {enrolment}, and install it again"
        ),
        None => format!("empty {vault}, {enrolment} and {admin}"),
    };
    Err(Wait::warning(
        "DataLost",
        format!(
            "every node is empty, and {vault} is of an earlier cluster. Put that cluster's volumes \
             back or, to found a new one, {remedy}"
        ),
    ))
}

pub fn publish(genesis: &GenesisFile, Steward { enrolment, .. }: &Steward) -> Result {
    if enrolment.read::<GenesisFile>(GENESIS)?.is_none() {
        enrolment.write(GENESIS, genesis, Access::Unique)?;
    }
    Ok(())
}

/// A mounted Secret would show the admin's profile only a minute or two after it was written.
pub fn copy_admin(args: &Steward) -> Result {
    if let Some(path) = args.admin_copy.as_ref().filter(|path| !path.exists())
        && let Some(profile) = args.admin.read::<ProfileFile>(PROFILE)?
    {
        files::write(path, &profile, Access::Secret)?;
    }
    Ok(())
}
