//! The routes of `hub --http`. Only the status page holds names, so only it asks for a token.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, REFERRER_POLICY,
};
use axum::http::uri::Authority;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde_json::json;
use tokio::task::spawn_blocking;

use super::{ConnectionSlot, Token, metrics};
use crate::api::HubHandle;
use crate::plane::relay::CoreStats;

const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; frame-ancestors 'none'";

/// Without a `token`, the page is only for those who call this machine by a loopback name.
pub fn monitor(handle: HubHandle, token: Option<Token>) -> Router {
    let script = async || ([(CONTENT_TYPE, "text/javascript")], include_str!("status.js"));
    let metrics = async |State(handle)| {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4")], metrics::render(&handle))
    };
    Router::new()
        .route("/", get(Html(include_str!("status.html"))))
        .route("/status.json", get(status))
        .route_layer(from_fn_with_state(token, guard))
        .route("/status.js", get(script))
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/readyz", get(async |State(handle): State<HubHandle>| verdict(handle.unready())))
        .with_state(handle)
}

/// A web page from elsewhere can point its own name at loopback, but cannot send ours as `Host`.
fn has_loopback_host(request: &Request) -> bool {
    let host = request.headers().get(HOST).and_then(|it| Authority::try_from(it.as_bytes()).ok());
    host.is_some_and(|it| {
        it.host() == "localhost"
            || it.host().trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

async fn guard(State(token): State<Option<Token>>, request: Request, next: Next) -> Response {
    let in_link = request
        .uri()
        .query()
        .into_iter()
        .flat_map(|it| it.split('&'))
        .filter_map(|it| it.strip_prefix("token="));
    let bearer = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|it| it.to_str().ok()?.strip_prefix("Bearer "));
    match token {
        Some(token) if !in_link.chain(bearer).any(|shown| token.matches(shown.as_bytes())) => {
            return (
                StatusCode::UNAUTHORIZED,
                "Open the link that the hub printed: it has the token.\n",
            )
                .into_response();
        }
        None if !has_loopback_host(&request) => {
            return (StatusCode::FORBIDDEN, "Open it as localhost, or set http.token.\n")
                .into_response();
        }
        _ => {}
    }
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, next.run(request).await).into_response()
}

fn verdict(fault: Option<&str>) -> (StatusCode, String) {
    fault.map_or((StatusCode::OK, "ok\n".into()), |it| {
        (StatusCode::SERVICE_UNAVAILABLE, format!("{it}\n"))
    })
}

/// The question outlasts a caller that hangs up, so it keeps the caller's slot. Otherwise nothing
/// would limit how many wait for a control thread that is behind.
async fn ask<T: Send + 'static>(
    slot: ConnectionSlot,
    question: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    spawn_blocking(move || (question(), slot).0).await.ok()
}

async fn health(
    State(handle): State<HubHandle>,
    Extension(slot): Extension<ConnectionSlot>,
) -> Response {
    let alive = ask(slot, move || handle.is_alive()).await.unwrap_or(false);
    verdict((!alive).then_some("the control thread does not answer")).into_response()
}

async fn status(
    State(handle): State<HubHandle>,
    Extension(slot): Extension<ConnectionSlot>,
) -> Response {
    let core = |it: &CoreStats| {
        json!({
            "links": it.links.get(),
            "bytes": it.relayed_bytes(),
            "frames": it.frames.get(),
            "queued_bytes": it.queued_bytes.get(),
            "cpu_seconds": it.cpu_nanos.get() as f64 / 1e9,
        })
    };
    let mut status = json!({
        "name": &*handle.name,
        "version": env!("CARGO_PKG_VERSION"),
        "seconds": handle.started.elapsed().as_secs_f64(),
        "unready": handle.unready(),
        "cores": handle.relay.stats().iter().map(core).collect::<Vec<_>>(),
    });
    let Some(Some(branch_status)) = ask(slot, move || handle.branch_status()).await else {
        return verdict(Some("the control thread does not answer")).into_response();
    };
    status["branch"] = json!(branch_status);
    Json(status).into_response()
}
