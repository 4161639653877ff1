//! The dashboard's files, from `web/`. They are in the binary, and are served as they were written.

use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};

macro_rules! files {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../web/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "vendor/uPlot.min.css",
    "vendor/uPlot.iife.min.js",
    "app.js",
    "api.js",
    "dom.js",
    "format.js",
    "widgets.js",
    "chart.js",
    "map.js",
    "pages/overview.js",
    "pages/quality.js",
    "pages/trends.js",
    "pages/live.js",
    "pages/alarms.js",
    "pages/breakdown.js",
    "pages/fleet.js"
];

pub async fn file(uri: Uri) -> Response {
    let wanted =
        Some(uri.path().trim_start_matches('/')).filter(|path| !path.is_empty()).unwrap_or("index.html");
    let Some((name, text)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return (StatusCode::NOT_FOUND, "not found; the dashboard is at /\n").into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let policy = "default-src 'self'; frame-ancestors 'none'; form-action 'none'";
    (
        [
            (CONTENT_TYPE, kind),
            (CACHE_CONTROL, "no-cache"),
            (CONTENT_SECURITY_POLICY, policy),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ],
        *text,
    )
        .into_response()
}
