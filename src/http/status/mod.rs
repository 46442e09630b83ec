//! `cache_director_status`.

mod metrics;
mod report;

use serde::Serialize;

use self::report::Report;
use crate::nginx::reply::Handler;
use crate::nginx::{Code, Conf, ConfResult, Context, Directive, Feature, Request, Result};
use crate::policy::status::query::{Format, Query, names_html};

pub struct Status;

#[derive(Default)]
pub struct Location {
    is_status: bool,
}

impl Feature for Status {
    type Main = ();
    type Server = ();
    type Location = Location;
    type State = ();

    const DIRECTIVES: &'static [Directive] =
        &[Directive::new(c"cache_director_status", Context::Location, read_status).arguments(0, 0)];

    fn merge(conf: &mut Conf, parent: &Location, _child: &mut Location) -> ConfResult {
        if parent.is_status {
            conf.keep_handler_in_limit_except::<Self>();
        }
        Ok(())
    }
}

fn read_status(conf: &mut Conf) -> ConfResult {
    let is_set = std::mem::replace(&mut conf.location::<Status>().is_status, true);
    conf.once(is_set)?;
    conf.set_content_handler::<Status>();
    Ok(())
}

impl Handler for Status {
    fn handle(request: &Request) -> Result<Code> {
        request.add_header("Cache-Control", b"no-store")?;
        request.add_header("X-Content-Type-Options", b"nosniff")?;
        if !request.is_get_or_head() {
            request.add_header("Allow", b"GET, HEAD")?;
            return refuse(request, 405, "the status location is read-only");
        }
        request.add_header("Vary", b"Accept")?;
        match Query::parse(request.args(), request.headers_in().all("Accept").any(names_html)) {
            Ok(Query::Report(Format::Prometheus)) => {
                let text = metrics::render(&Report::new(request));
                request.reply(200, "text/plain; version=0.0.4; charset=utf-8", text.as_bytes())
            }
            Ok(_) => send_json(request, 200, &Report::new(request)),
            Err(cause) => refuse(request, 400, cause),
        }
    }
}

fn refuse(request: &Request, status: u16, cause: impl ToString) -> Result<Code> {
    send_json(request, status, &serde_json::json!({ "error": cause.to_string() }))
}

fn send_json(request: &Request, status: u16, value: &impl Serialize) -> Result<Code> {
    let mut body = serde_json::to_vec_pretty(value).expect("a report holds only what JSON can");
    body.push(b'\n');
    request.reply(status, "application/json", &body)
}
