//! OpenID Connect's flow with a code.

use anyhow::{Context, Result, ensure};
use gapless_model::limits::is_name;
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreGenderClaim, CoreJweContentEncryptionAlgorithm,
    CoreJwsSigningAlgorithm, CoreProviderMetadata,
};
use openidconnect::{
    AdditionalClaims, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, HttpResponse, IdToken, IssuerUrl, Nonce, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, Scope, TokenResponse,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::{CALLBACK, Person, Provider};

const LARGEST_ANSWER: usize = 1 << 20;

#[derive(Debug, Deserialize, Serialize)]
struct OtherClaims(serde_json::Map<String, Value>);

impl AdditionalClaims for OtherClaims {}

type Token =
    IdToken<OtherClaims, CoreGenderClaim, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm>;
type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Unanswered(anyhow::Error);

async fn send(http: reqwest::Client, request: HttpRequest) -> Result<HttpResponse, Unanswered> {
    let work = async {
        let mut answer = http.execute(request.try_into()?).await?;
        let mut response = HttpResponse::default();
        (*response.status_mut(), *response.headers_mut()) = (answer.status(), answer.headers().clone());
        while let Some(chunk) = answer.chunk().await? {
            response.body_mut().extend(chunk);
            ensure!(response.body().len() <= LARGEST_ANSWER, "its answer has over {LARGEST_ANSWER} bytes");
        }
        Ok(response)
    };
    work.await.map_err(Unanswered)
}

impl Provider {
    /// It asks at each sign-in, so that new keys count at once, and a provider that is down delays no start.
    /// Also returns whether the provider has a scope for groups.
    async fn discover(&self) -> Result<(Client, bool)> {
        let http = self.http.clone();
        let send = move |request| send(http.clone(), request);
        let metadata =
            CoreProviderMetadata::discover_async(IssuerUrl::new(self.issuer.clone())?, &send).await?;
        let has_groups = metadata.scopes_supported().into_iter().flatten().any(|scope| **scope == "groups");
        let (id, secret) =
            (ClientId::new(self.client_id.clone()), self.secret.clone().map(ClientSecret::new));
        let client = CoreClient::from_provider_metadata(metadata, id, secret);
        Ok((client.set_redirect_uri(RedirectUrl::from_url(self.console.join(CALLBACK)?)), has_groups))
    }

    /// Returns where the browser must go, and the secrets that it must bring back.
    pub(crate) async fn start(&self) -> Result<(Url, String)> {
        let (client, has_groups) = self.discover().await?;
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let scopes = ["profile", "email"].into_iter().chain(has_groups.then_some("groups"));
        let (url, state, nonce) = client
            .authorize_url(
                CoreAuthenticationFlow::AuthorizationCode,
                CsrfToken::new_random,
                Nonce::new_random,
            )
            .add_scopes(scopes.map(|scope| Scope::new(scope.into())))
            .set_pkce_challenge(challenge)
            .url();
        Ok((url, format!("{}.{}.{}", state.secret(), nonce.secret(), verifier.secret())))
    }

    pub(crate) async fn finish(&self, secrets: &str, state: &str, code: &str) -> Result<Person> {
        let (nonce, verifier) = match secrets.split('.').collect::<Vec<_>>()[..] {
            [own, nonce, verifier] if own == state => {
                (Nonce::new(nonce.into()), PkceCodeVerifier::new(verifier.into()))
            }
            _ => anyhow::bail!("this sign-in was not started in this browser, or it took over ten minutes"),
        };
        let (http, (client, _)) = (self.http.clone(), self.discover().await?);
        let send = move |request| send(http.clone(), request);
        let request = client.exchange_code(AuthorizationCode::new(code.into()))?.set_pkce_verifier(verifier);
        let answer = request.request_async(&send).await?;
        let token: Token = answer.id_token().context("the provider sent no ID token")?.to_string().parse()?;
        let claims = token.claims(&client.id_token_verifier(), &nonce)?;

        let subject = claims.subject().as_str();
        let names =
            [claims.preferred_username().map(|name| name.as_str()), claims.email().map(|mail| mail.as_str())];
        let name = names.into_iter().flatten().chain([subject]).find(|name| is_name(name));
        let groups = groups(&claims.additional_claims().0, &self.groups_claim);
        Ok(Person {
            subject: format!("{} {subject}", self.issuer),
            name: name.context("the ID token has no usable name")?.into(),
            rights: self
                .rules
                .iter()
                .find(|(group, _)| groups.contains(group))
                .map(|(_, rights)| rights.clone()),
            groups,
        })
    }
}

/// The claim's name is tried whole first, since some providers name claims by a URL.
fn groups(claims: &serde_json::Map<String, Value>, claim: &str) -> Vec<String> {
    let nested = || {
        let (first, rest) = claim.split_once('.')?;
        rest.split('.').try_fold(claims.get(first)?, |value, key| value.get(key))
    };
    match claims.get(claim).or_else(nested) {
        Some(Value::Array(groups)) => groups.iter().filter_map(Value::as_str).map(Into::into).collect(),
        Some(Value::String(group)) => vec![group.clone()],
        _ => Vec::new(),
    }
}

#[test]
fn groups_are_found_where_providers_put_them() {
    let claims =
        r#"{"groups": "a", "realm_access": {"roles": ["b", 1]}, "https://example.com/roles": ["c"]}"#;
    let claims = serde_json::from_str(claims).unwrap();
    let found = ["groups", "realm_access.roles", "https://example.com/roles", "roles"]
        .map(|claim| groups(&claims, claim).concat());
    assert_eq!(found, ["a", "b", "c", ""]);
}
