//! Remote `X-Accel-Redirect`: an application authorises a download, and a store serves it.
//!
//! `application` checks the URL in the application's response, attaches it to the request and
//! sends the request to the named location. There `store` guards the exchange with the store.
//! Nothing else attaches a URL, so a request that arrives any other way has none to fetch.

mod application;
mod settings;
mod store;

use std::rc::Rc;

use self::settings::{Main, Server, Settings};
use crate::nginx::http::filter::HeaderFilter;
use crate::nginx::{Conf, ConfResult, Context, Directive, Feature, Request};
use crate::policy::redirect::Target;
use crate::policy::redirect::headers::Overrides;

pub struct Redirect;

/// What the application asked for.
pub struct Download {
    target: Target,
    overrides: Overrides,
    /// The named location that fetches it.
    location: &'static [u8],
}

impl Feature for Redirect {
    type Main = Main;
    type Server = Server;
    type Location = Settings;
    /// Set while the request is in its download's named location.
    type State = Rc<Download>;

    const DIRECTIVES: &'static [Directive] = &[
        Directive::new(c"remote_redirect", Context::Inherited, settings::read_route)
            .arguments(1, 1),
        Directive::new(c"remote_redirect_allow", Context::Inherited, settings::read_allowed),
    ];

    const HEADER_FILTER: Option<HeaderFilter> = Some(store::end_error);

    fn merge(conf: &mut Conf, parent: &Settings, child: &mut Settings) -> ConfResult {
        settings::merge(conf, parent, child)
    }

    fn configured(conf: &mut Conf) -> ConfResult {
        conf.main::<Self>().check_routes()?;
        conf.add_variable("remote_redirect_url", |request| Ok(url(request)))?;
        conf.add_variable("remote_redirect_host", |request| Ok(target(request).map(Target::host)))?;
        conf.add_variable("remote_redirect_path", |request| Ok(target(request).map(Target::path)))
    }
}

/// The request's download. Slices and background updates have that of the request they serve.
fn download(request: &Request) -> Option<&Rc<Download>> {
    request.lineage().find_map(|it| it.state::<Redirect>().or_else(|| it.kept()))
}

fn target(request: &Request) -> Option<&Target> {
    download(request).map(|download| &download.target)
}

/// Only the download's own location has the URL. Any other would fetch it without `store`'s guard.
fn url(request: &Request) -> Option<&[u8]> {
    let here = request.location::<Redirect>().store?;
    download(request).filter(|it| it.location == here).map(|it| it.target.url())
}
