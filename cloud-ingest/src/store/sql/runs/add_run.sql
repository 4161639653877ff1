insert into gapless_store.run as old (card_id, id, sequence, previous, revision, started, alive_until, ended, for_upgrade, reported)
values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
on conflict (card_id, id) do update
set revision = greatest(old.revision, $5), alive_until = greatest(old.alive_until, $7), ended = old.ended or $8,
    for_upgrade = old.for_upgrade or $9, reported = greatest(old.reported, $10)
