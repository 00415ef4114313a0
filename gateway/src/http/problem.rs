//! An error, as JSON.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use rota_client::Error;
use serde_json::json;

pub struct Problem {
    status: StatusCode,
    message: String,
    may_have_happened: bool,
    /// `Accept-Encoding` is how a client tells this 415 from one for a media type (RFC 9110,
    /// section 12.5.3).
    is_about_encoding: bool,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self {
            status,
            message: message.to_string(),
            may_have_happened: false,
            is_about_encoding: false,
        }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// For an upload with a `Content-Encoding`.
    pub fn encoded() -> Self {
        let cause = "the gateway neither decodes nor stores a Content-Encoding; send the bytes as they \
            should be read, without that header";
        Self { is_about_encoding: true, ..Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause) }
    }

    /// The body of the response, or the last line of a stream that has begun.
    pub fn line(&self) -> String {
        let body = json!({ "error": self.message, "may_have_happened": self.may_have_happened });
        format!("{body}\n")
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let accepted = self.is_about_encoding.then_some([(header::ACCEPT_ENCODING, "identity")]);
        (self.status, accepted, super::JSON, self.line()).into_response()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Io(error) => {
                return Self::bad_request(format!("the body did not arrive whole: {error}"));
            }
            Error::InvalidInput(_) => StatusCode::BAD_REQUEST,
            Error::Refused(_) => StatusCode::FORBIDDEN,
            Error::OverQuota | Error::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        let may_have_happened = matches!(
            error,
            Error::OverQuota | Error::DiskFull | Error::Unavailable { may_have_happened: true, .. }
        );
        Self { may_have_happened, ..Self::new(status, error) }
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<QueryRejection> for Problem {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
