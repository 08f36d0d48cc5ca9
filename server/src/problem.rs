//! The refusals that the engine's `ProblemKind` lacks, each with its status and its code.
//!
//! docs/errors.md lists them with the engine's, and they are a contract.

use forebay_engine::Problem;

#[derive(Clone, Copy)]
pub(crate) enum ServerProblem {
    /// The request is another store's command, such as a copy.
    ForeignCommand,
    /// A listing's `limit` is no number.
    InvalidQuery,
    /// No credential came, and one could help.
    CredentialRequired,
    /// The token or ticket is not good.
    InvalidCredential,
    /// The ticket was good once.
    TicketExpired,
    /// The client is known, and may not do this.
    MissingRight,
    /// The path lies outside the ticket's folder, or is not its one file.
    OutsidePrefix,
    /// An open server was reached by a name that is not its own.
    ForeignHost,
    /// A web page that is not allowed made the request.
    ForeignOrigin,
    /// Only the bucket knows the answer, and it cannot be asked.
    BucketUnavailable,
    /// The application has answered with this 4xx.
    RefusedByApplication(u16),
    /// It has not answered in a way that can be used.
    ApplicationUnavailable,
}

impl ServerProblem {
    fn status_and_code(self) -> (u16, &'static str) {
        match self {
            Self::ForeignCommand => (400, "foreign_command"),
            Self::InvalidQuery => (400, "invalid_query"),
            Self::RefusedByApplication(status) => (status, "refused_by_application"),
            Self::ApplicationUnavailable => (503, "application_unavailable"),
            Self::CredentialRequired => (401, "credential_required"),
            Self::InvalidCredential => (401, "invalid_credential"),
            Self::TicketExpired => (401, "ticket_expired"),
            Self::MissingRight => (403, "missing_right"),
            Self::OutsidePrefix => (403, "outside_prefix"),
            Self::ForeignHost => (403, "foreign_host"),
            Self::ForeignOrigin => (403, "foreign_origin"),
            Self::BucketUnavailable => (503, "bucket_unavailable"),
        }
    }

    /// The problem, with any header that this kind always has.
    pub(crate) fn because(self, detail: impl Into<String>) -> Problem {
        let (status, code) = self.status_and_code();
        let problem = Problem::new(status, code, detail);
        match self {
            Self::CredentialRequired => {
                problem.header("WWW-Authenticate", r#"Bearer realm="forebay""#)
            }
            Self::InvalidCredential | Self::TicketExpired => problem.header(
                "WWW-Authenticate",
                r#"Bearer realm="forebay", error="invalid_token""#,
            ),
            Self::BucketUnavailable | Self::ApplicationUnavailable => {
                problem.header("Retry-After", "1")
            }
            _ => problem,
        }
    }
}
