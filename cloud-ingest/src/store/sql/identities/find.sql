with heard as (
    update gapless_store.card set last_seen = now() where id in (
        select id from gapless_store.card
        where public_key = any ($1) and revoked is null
          and last_seen not between now() - least(silence / 2, interval '1.5 s') and now() + interval '1 min'
        for no key update skip locked)
)
select card.public_key, card.id, gateway.id, gateway.tenant, gateway.name, card.server_key_id,
       card.revoked is not null, now() - card.last_seen > 2 * card.silence + interval '2 s',
       assignment.hash, assignment.length, question.id, question.kind, question.hash, question.length, question.address,
       release.id, release.version, release.hash, release.length
from gapless_store.card
join gapless_store.gateway on gateway.id = card.gateway_id
left join gapless_store.assignment on assignment.id = gateway.assignment_id
     and assignment.hash not in (card.config_running, card.config_refused)
left join lateral (select id, kind, hash, length(device), address from gapless_store.question
                   where gateway_id = gateway.id and answer is null and expires > now()
                   order by id limit 1) as question on true
left join lateral (select upgrade.id, upgrade.version, hash, length(bytes)
                   from gapless_store.upgrade_member as member join gapless_store.upgrade on upgrade.id = upgrade_id
                   left join gapless_store.release
                        on release.version = upgrade.version and release.target = case card.target when 'arm' then 'armv7' else card.target end
                   where member.gateway_id = gateway.id and member.state = 'given' offset 0) as release on true
where card.public_key = any ($1)
