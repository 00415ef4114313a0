//! Each step of a founding is kept before the next begins, and none is ever taken twice.

use std::time::Duration;

use rota_core::Settings;
use rota_core::files::{ClusterFile, GenesisFile, ProfileFile};

use super::survey::Survey;
use crate::authority::{self, Authority};
use crate::cli::Steward;
use crate::failure::{Failure, Result};
use crate::files::{Access, KeyFile};
use crate::stranger;

const GENESIS: &str = "genesis.toml";
const CLUSTER: &str = "cluster.toml";
const PROFILE: &str = "client.toml";
/// Kubernetes may take a minute or two to show a changed ConfigMap to its pods.
const TIMEOUT: Duration = Duration::from_mins(3);

pub async fn complete(
    args: &Steward,
    survey: &Survey,
) -> Result<(Authority, GenesisFile, ClusterFile)> {
    let Steward { authority: vault, enrolment, admin, .. } = args;
    // The copy beside the key is the one that counts, so that losing the other founds nothing new.
    let genesis = vault.read::<GenesisFile>(GENESIS)?.or(enrolment.read(GENESIS)?);
    let authority = match vault.read::<KeyFile>(authority::KEY)? {
        Some(file) => Authority::online(file.secret_key),
        None if genesis.is_some() => {
            return Err(Failure::bad_input(format!(
                "there is a cluster already, and {vault} lacks its {}; put that back",
                authority::KEY
            )));
        }
        None => {
            survey.founders()?;
            let file = KeyFile::generate();
            vault.write(authority::KEY, &file, Access::Secret)?;
            Authority::online(file.secret_key)
        }
    };
    let genesis = match genesis {
        Some(genesis) => genesis,
        None => {
            let genesis =
                authority.genesis(Settings::default(), &args.settings, survey.founders()?)?;
            vault.write(GENESIS, &genesis, Access::Unique)?;
            tracing::info!(founders = genesis.genesis.founders.len(), "signed the genesis");
            genesis
        }
    };
    publish(&genesis, args)?;

    let silence = |_| {
        Failure::Unavailable(format!(
            "the cluster of the genesis in {vault} does not answer. If its nodes' data is \
             gone for good, empty {vault}, {enrolment} and {admin} to found another"
        ))
    };
    let cluster = stranger::pin(&genesis.genesis, &args.nodes, TIMEOUT).await.map_err(silence)?;
    if cluster.authority != authority.public_key() {
        return Err(Failure::Refused(format!(
            "the cluster obeys another authority than the one in {vault}; put its key there"
        )));
    }
    enrolment.write(CLUSTER, &cluster, Access::Public)?;
    if admin.read::<ProfileFile>(PROFILE)?.is_none() {
        let profile = authority.admin(&cluster, "admin")?;
        admin.write(PROFILE, &profile, Access::Secret)?;
        tracing::info!(key = %profile.secret_key.public(), "left an admin's profile in {admin}");
    }
    Ok((authority, genesis, cluster))
}

pub fn publish(genesis: &GenesisFile, Steward { enrolment, .. }: &Steward) -> Result {
    if enrolment.read::<GenesisFile>(GENESIS)?.is_none() {
        enrolment.write(GENESIS, genesis, Access::Unique)?;
    }
    Ok(())
}
