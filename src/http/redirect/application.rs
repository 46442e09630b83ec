//! The application's side: a URL in `X-Accel-Redirect` is checked and becomes a download.

use std::rc::Rc;

use super::settings::{Origins, Stores};
use super::{Download, Redirect};
use crate::nginx::cache::lookup::{Guide, Response, Verdict};
use crate::nginx::core::conf::Arg;
use crate::nginx::{Request, Status, Text};
use crate::policy::redirect::headers::{self, Overrides};
use crate::policy::redirect::{Target, is_remote};

/// Guides the locations where `remote_redirect` applies.
pub(super) struct Application {
    pub(super) location: Arg,
    pub(super) origins: Option<Origins>,
    pub(super) stores: Rc<Stores>,
}

impl Application {
    /// The target, or why it is refused. The reason never quotes the path or the query.
    fn admit(&self, url: &[u8]) -> Result<Target, String> {
        let target = Target::parse(url)
            .map_err(|cause| format!("the URL {cause}, correct it in the application"))?;
        let location = self.location;
        let Some(listed_there) = self.stores.origins_of(location.0) else {
            return Err(format!("this server has no location \"{location}\", add it"));
        };
        let mut lists = self.origins.iter().chain(&listed_there).peekable();
        if lists.peek().is_some() && lists.all(|list| list.iter().any(|it| it.admits(&target))) {
            return Ok(target);
        }
        let origin = Text(target.origin());
        Err(format!(
            "\"{origin}\" is not allowed, list it in \"remote_redirect_allow\" if it should be"
        ))
    }
}

impl Guide for Application {
    fn response(&self, request: &Request, response: &Response) -> Verdict {
        let Some(url) = response.redirect().filter(|value| is_remote(value)) else {
            return Verdict::Proceed;
        };
        let target = match self.admit(url) {
            Ok(target) => target,
            Err(cause) => {
                request.log().error(format_args!("remote redirect refused: {cause}"));
                return Verdict::Fail(502);
            }
        };
        let overrides = Overrides::new(response.headers().iter());
        let download = Download { target, overrides, location: self.location.0 };
        if request.keep(Rc::new(download)).is_err() {
            return Verdict::Fail(500);
        }
        response.strike(|name, _| headers::is_held_back(name));
        response.set_redirect(self.location.0);
        Verdict::Proceed
    }

    /// The method changes only once nginx follows the redirect: until then it may yet try the
    /// application's next server, which it must know not to do with a POST.
    fn finished(&self, request: &Request, code: Status, _stored: u64) {
        if code == Status::NGX_DECLINED
            && request.state::<Redirect>().is_none()
            && request.kept::<Rc<Download>>().is_some()
        {
            request.become_get();
        }
    }
}
