//! The guides and reference pages. Start with [`client`] or [`server`].
//!
//! This module holds only documentation, and does not exist in a normal build.

// A page defines its links for readers of the plain file. `links.md` defines the same labels for
// rustdoc, and comes first because Markdown uses the first definition of a label.
macro_rules! pages {
    ($($page:ident),*) => {$(
        #[doc = include_str!("links.md")]
        #[doc = include_str!(concat!("../../docs/", stringify!($page), ".md"))]
        pub mod $page {}
    )*};
}

pages!(
    client,
    server,
    service,
    dialer,
    listener,
    mechanisms,
    tls,
    connection,
    amqp091,
    probe,
    troubleshooting,
    security,
    performance,
    conformance,
    architecture,
    testing
);
