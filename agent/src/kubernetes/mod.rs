//! The few calls to Kubernetes's API that a steward and a node make, from inside their pods.
//!
//! Every call is in the pod's own namespace, under its service account, and blocks. `endpoints` reads
//! which pods of a StatefulSet exist, and `place` keeps files in Secrets and ConfigMaps.

mod endpoints;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{env, fmt, fs};

use serde_json::Value;
use ureq::http::{Method, Request, StatusCode};
use ureq::tls::{self, PemItem, RootCerts, TlsConfig};

pub use self::endpoints::{Endpoint, Endpoints, endpoints, ordinal};
use crate::failure::{Failure, Result};

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(10);

/// Keeps the connection between calls. A failed call drops it, so a renewed `ca.crt` is read.
static AGENT: Mutex<Option<ureq::Agent>> = Mutex::new(None);

/// Checks the name of an object, which becomes part of a URL.
pub fn parse_name(name: &str) -> std::result::Result<String, &'static str> {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
    let is_name = name.len() <= 253
        && name.starts_with(char::is_alphanumeric)
        && name.bytes().all(is_allowed);
    is_name
        .then(|| name.into())
        .ok_or("a Kubernetes name has lower-case letters, digits, dashes and dots")
}

/// The token changes while the pod runs, so it is read for each call.
fn account(file: &str) -> Result<String> {
    let path = Path::new(ACCOUNT).join(file);
    Ok(fs::read_to_string(&path).map_err(Failure::cannot("read", &path))?.trim().into())
}

pub fn namespace() -> Result<String> {
    account("namespace")
}

fn new_agent() -> Result<ureq::Agent> {
    let pem = account("ca.crt")?;
    let certificate = |item| {
        if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None }
    };
    let roots: Vec<_> = tls::parse_pem(pem.as_bytes()).filter_map(certificate).collect();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::new_with_certs(&roots))
        .unversioned_rustls_crypto_provider(provider);
    let config =
        ureq::Agent::config_builder().tls_config(tls.build()).timeout_global(Some(TIMEOUT));
    Ok(config.proxy(None).max_redirects(0).http_status_as_error(false).build().into())
}

/// An object or a list in the pod's namespace. Calls fail with [`Failure::NotFound`] if it does not
/// exist, and with [`Failure::Refused`] if the service account is gone or lacks the right.
pub struct Resource {
    /// The API group and version, such as `apis/apps/v1`.
    group: &'static str,
    path: String,
}

impl Resource {
    /// A resource of the core group, such as `secrets/NAME`.
    pub fn core(path: String) -> Self {
        Self { group: "api/v1", path }
    }

    pub fn stateful_set(name: &str) -> Self {
        Self { group: "apis/apps/v1", path: format!("statefulsets/{name}") }
    }

    /// A StatefulSet's size alone, which has rights of its own.
    pub fn scale(name: &str) -> Self {
        Self::stateful_set(&format!("{name}/scale"))
    }

    pub fn get(&self) -> Result<Value> {
        self.call(Method::GET, None)
    }

    /// A merge patch. If it names a `resourceVersion`, it fails once the object has another.
    pub fn patch(&self, patch: &Value) -> Result {
        self.call(Method::PATCH, Some(("application/merge-patch+json", patch))).map(drop)
    }

    pub fn create(&self, object: &Value) -> Result {
        self.call(Method::POST, Some(("application/json", object))).map(drop)
    }

    fn url(&self) -> Result<String> {
        let Self { group, path } = self;
        let (Ok(host), Ok(port)) =
            (env::var("KUBERNETES_SERVICE_HOST"), env::var("KUBERNETES_SERVICE_PORT"))
        else {
            return Err(Failure::bad_input(format!(
                "{path} can be reached only from a pod of Kubernetes"
            )));
        };
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        Ok(format!("https://{host}:{port}/{group}/namespaces/{}/{path}", namespace()?))
    }

    fn call(&self, method: Method, body: Option<(&str, &Value)>) -> Result<Value> {
        let message = |cause: &dyn fmt::Display| format!("cannot {method} {}: {cause}", self.path);
        let failed = |cause: &dyn fmt::Display| Failure::Unavailable(message(cause));
        let request = Request::builder()
            .method(method.clone())
            .uri(self.url()?)
            .header("Authorization", format!("Bearer {}", account("token")?));
        let mut kept = AGENT.lock().unwrap_or_else(PoisonError::into_inner);
        let agent = kept.take().map_or_else(new_agent, Ok)?;
        let response = match body {
            None => agent.run(request.body(()).map_err(|error| failed(&error))?),
            Some((kind, body)) => {
                let request = request.header("Content-Type", kind).body(body.to_string());
                agent.run(request.map_err(|error| failed(&error))?)
            }
        };
        let mut response = response.map_err(|error| failed(&error))?;
        let body = response.body_mut().read_to_vec().map_err(|error| failed(&error))?;
        *kept = Some(agent);
        // What the server says of a bad patch may quote the secret in it.
        let refusal = || message(&format!("the API server answers {}", response.status()));
        match response.status() {
            status if status.is_success() => {
                serde_json::from_slice(&body).map_err(|_| failed(&"the answer is not JSON"))
            }
            StatusCode::NOT_FOUND => Err(Failure::NotFound(refusal())),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(Failure::Refused(refusal())),
            _ => Err(Failure::Unavailable(refusal())),
        }
    }
}

/// The size that a StatefulSet, or its scale, asks for. The scale leaves out a size of 0.
pub fn replicas(object: &Value) -> usize {
    object["spec"]["replicas"].as_u64().unwrap_or(0) as usize
}
