//! `cache_director_status` and `cache_status_header`.
//!
//! - `report` gathers what the features count; `metrics` and `page` show it.
//! - `explain` says what would become of a URL.
//! - `header` says what became of a request.

mod config;
mod explain;
mod header;
mod metrics;
mod page;
mod report;

use serde::Serialize;

use self::report::Report;
use crate::nginx::http::filter::HeaderFilter;
use crate::nginx::http::handler::Handler;
use crate::nginx::http::variable::ComplexValue;
use crate::nginx::upstream::UpstreamHandlers;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Request, Result, Status};
use crate::policy::status::query::{Format, StatusQuery, names_html};

pub struct StatusPage;

#[derive(Default)]
pub struct Location {
    is_status: bool,
    /// The cache's name; `Some(None)` is `cache_status_header off`.
    header: Option<Option<ComplexValue>>,
}

impl Feature for StatusPage {
    /// Set if there is a status location, whose `?explain=` must recognise `proxy_pass` and its
    /// kin.
    type Main = Option<UpstreamHandlers>;
    type Server = ();
    type Location = Location;
    type State = ();

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"cache_director_status", Context::Location, config::read_status)
            .arguments(0, 0),
        Directive::new(c"cache_status_header", Context::Inherited, config::read_header)
            .arguments(1, 1),
    ];

    const HEADER_FILTER: Option<HeaderFilter> = Some(header::filter);

    fn merge(conf: &mut Conf, parent: &Location, child: &mut Location) -> ConfResult {
        child.header = child.header.or(parent.header);
        if parent.is_status {
            conf.keep_handler_in_limit_except::<Self>();
        }
        Ok(())
    }
}

impl Handler for StatusPage {
    fn handle(request: &Request) -> Result<Status> {
        request.add_header("Cache-Control", b"no-store")?;
        request.add_header("X-Content-Type-Options", b"nosniff")?;
        if !request.is_get_or_head() {
            request.add_header("Allow", b"GET, HEAD")?;
            return refuse(request, 405, "the status location is read-only");
        }
        request.add_header("Vary", b"Accept")?;
        match StatusQuery::parse(request.args(), request.headers_in().all("Accept").any(names_html))
        {
            Ok(StatusQuery::Report(Format::Prometheus)) => {
                let text = metrics::render(&Report::new(request));
                request.reply(200, "text/plain; version=0.0.4; charset=utf-8", text.as_bytes())
            }
            Ok(StatusQuery::Report(Format::Json)) => send_json(request, 200, &Report::new(request)),
            Ok(StatusQuery::Report(Format::Html)) => page::send(request),
            Ok(StatusQuery::Explain { subject, offset }) => {
                explain::answer(request, &subject, offset)
            }
            Err(cause) => refuse(request, 400, cause),
        }
    }
}

fn refuse(request: &Request, status: u16, cause: impl ToString) -> Result<Status> {
    send_json(request, status, &serde_json::json!({ "error": cause.to_string() }))
}

fn send_json(request: &Request, status: u16, value: &impl Serialize) -> Result<Status> {
    let mut body = serde_json::to_vec_pretty(value).expect("a report holds only what JSON can");
    body.push(b'\n');
    request.reply(status, "application/json", &body)
}
