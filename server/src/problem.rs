//! The refusals that the engine's `ProblemKind` lacks, each with its status. A code is the
//! variant's name in snake case.
//!
//! docs/errors.md lists them with the engine's, and they are a contract.

use forebay_engine::Problem;

#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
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
    /// The problem, with any header that this kind always has.
    pub(crate) fn because(self, detail: impl Into<String>) -> Problem {
        let status = match self {
            Self::ForeignCommand | Self::InvalidQuery => 400,
            Self::CredentialRequired | Self::InvalidCredential | Self::TicketExpired => 401,
            Self::MissingRight | Self::OutsidePrefix => 403,
            Self::ForeignHost | Self::ForeignOrigin => 403,
            Self::BucketUnavailable | Self::ApplicationUnavailable => 503,
            Self::RefusedByApplication(status) => status,
        };
        let problem = Problem::new(status, <&str>::from(self), detail);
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
