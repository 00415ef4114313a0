//! `rota steward`: an authority that is online, for those who trust their own network.
//!
//! `founding` makes whatever is missing of a cluster. From then on each round asks the nodes who they
//! are (`survey`), and signs the difference between them and the members. All that it knows is in its
//! places and in the cluster, so it can be stopped at any moment, and the cluster runs without it.

mod founding;
mod survey;

use std::collections::BTreeSet;
use std::time::Duration;

use rota_client::{Client, Profile, Status};
use rota_core::files::{CertificateFile, ClusterFile, RequestFile};
use rota_core::{Epoch, Genesis, Grant, Settings, document};

use self::survey::Survey;
use super::stop_signal;
use crate::authority::{Authority, Validity};
use crate::cli::Steward;
use crate::failure::{Failure, Result};
use crate::files::Access;
use crate::logging;

const PAUSE: Duration = Duration::from_secs(2);

pub async fn run(args: Steward) -> Result {
    logging::start(&args.logging);
    Genesis::check_size(
        &Settings::default().with(&args.settings),
        args.nodes.iter().collect::<BTreeSet<_>>().len(),
    )
    .map_err(Failure::bad_input)?;
    if !args.authority.can_keep_secrets() || !args.admin.can_keep_secrets() {
        return Err(Failure::bad_input(
            "--authority and --admin hold secret keys; give a directory or secret:NAME",
        ));
    }
    tokio::select! {
        () = stop_signal()? => Ok(()),
        () = serve(&args) => Ok(()),
    }
}

async fn serve(args: &Steward) {
    let (mut office, mut last_failure) = (None, None);
    loop {
        let round = async {
            let survey = Survey::take(args).await;
            match &mut office {
                Some(office) => office,
                None => office.insert(Office::open(args, &survey).await?),
            }
            .reconcile(args, &survey)
            .await
        };
        let failure = round.await.err().map(|failure| failure.to_string());
        if std::mem::replace(&mut last_failure, failure) != last_failure {
            match &last_failure {
                Some(failure) => tracing::warn!("{failure}"),
                None => tracing::info!("nothing stands in the way any more"),
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
}

struct Office {
    authority: Authority,
    cluster: ClusterFile,
    /// Under a key of its own, which lasts as long as the process.
    client: Client,
    /// A member stays one for as long as its revocation waits.
    revoked: BTreeSet<rota_client::PublicKey>,
    has_set: bool,
}

impl Office {
    async fn open(args: &Steward, survey: &Survey) -> Result<Self> {
        let (authority, mut cluster) = founding::complete(args, survey).await?;
        cluster.seeds.extend(args.nodes.iter().cloned());
        let profile = document::render(&authority.admin(&cluster, "steward")?);
        let client = Client::new(Profile::parse(profile.as_bytes())?)?;
        Ok(Self { authority, cluster, client, revoked: BTreeSet::new(), has_set: false })
    }

    async fn reconcile(&mut self, args: &Steward, survey: &Survey) -> Result {
        let status = self.client.status().await?;
        let is_listed = |request: &RequestFile| {
            status
                .members
                .iter()
                .chain(&status.leaving)
                .any(|node| node.key.to_string() == request.node.key.to_string())
        };
        for request in survey.requests().filter(|request| !is_listed(request)) {
            self.admit(request, args, &status)?;
        }
        for member in &status.members {
            let key = member.key.to_string().parse().map_err(Failure::bad_input)?;
            if survey.has_no_place_for(key, &member.address) && !self.revoked.contains(&member.key)
            {
                self.submit(Grant::Revoke { key }, &status).await?;
                self.revoked.insert(member.key);
                tracing::info!(%key, address = member.address, "revoked a member");
            }
        }
        if !self.has_set && !args.settings.is_empty() {
            self.submit(self.authority.settings(args.settings.clone())?, &status).await?;
            self.has_set = true;
        }
        Ok(())
    }

    /// There is one file for each address, so they do not pile up.
    fn admit(&self, request: &RequestFile, args: &Steward, status: &Status) -> Result {
        let (key, address) = (request.node.key, &request.node.address);
        let name =
            format!("{}.cert", address.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"));
        let is_good = |file: CertificateFile| {
            let decree = file.certificate.body;
            matches!(&decree.grant, Grant::Admit(admission) if admission.key == key)
                && decree.check_epoch(Epoch(status.epoch)).is_ok()
        };
        if !args.enrolment.read(&name)?.is_some_and(is_good) {
            let grant = Authority::admission(request.clone(), true);
            let admission =
                self.authority.sign(&self.cluster, Validity::from_epoch(status.epoch), grant);
            args.enrolment.write(&name, &admission, Access::Public)?;
            tracing::info!(%key, %address, "admitted a node");
        }
        Ok(())
    }

    async fn submit(&self, grant: Grant, status: &Status) -> Result {
        let certificate =
            self.authority.sign(&self.cluster, Validity::from_epoch(status.epoch), grant);
        Ok(self.client.submit(document::render(&certificate).as_bytes()).await?)
    }
}
