//! `rota steward`: an authority that is online, for those who trust their own network.
//!
//! `founding` makes whatever is missing of a cluster. From then on each round asks the nodes who they
//! are (`survey`), and the `context` signs the difference. All that it knows is in its
//! places and in the cluster, so it can be stopped at any moment, and the cluster runs without it.

mod context;
mod founding;
mod survey;

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Genesis, Settings};

use self::context::Context;
use self::survey::Survey;
use super::stop_signal;
use crate::cli::Steward;
use crate::failure::{Failure, Result};

const PAUSE: Duration = Duration::from_secs(2);

pub async fn run(args: Steward) -> Result {
    args.logging.start();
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
    if let Some(address) = args.retiring.iter().find(|address| args.nodes.contains(address)) {
        return Err(Failure::bad_input(format!(
            "{address} is given to both --node and --retire; choose one"
        )));
    }
    tracing::info!(nodes = args.nodes.len(), retiring = args.retiring.len(), "starting");
    tokio::select! {
        () = stop_signal()? => Ok(()),
        () = serve(&args) => Ok(()),
    }
}

async fn serve(args: &Steward) {
    let (mut context, mut last_failure) = (None, None);
    loop {
        let round = async {
            let survey = Survey::take(args).await;
            match &mut context {
                Some(context) => context,
                None => context.insert(Context::open(args, &survey).await?),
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
