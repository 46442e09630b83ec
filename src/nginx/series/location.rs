//! Content handlers in the blocks that nginx makes inside a location.

use crate::nginx::reply::Handler;
use crate::nginx::{Conf, bits};

impl Conf {
    /// While a `limit_except` block is merged, makes `H` answer its requests. nginx gives such a
    /// block no handler, so a client that passed its checks would be served files.
    pub fn keep_handler_in_limit_except<H: Handler>(&mut self) {
        // SAFETY: the location being merged is alive.
        if unsafe { bits::location::lmt_excpt(self.core_location()) } != 0 {
            self.set_content_handler::<H>();
        }
    }
}
