# The user and password are those of `cloud-ingest role create`.
apiVersion: 1
datasources:
  - name: Gapless
    uid: gapless
    type: postgres
    url: $GAPLESS_SQL_HOST
    user: $GAPLESS_SQL_USER
    jsonData:
      database: $GAPLESS_SQL_DATABASE
      sslmode: $GAPLESS_SQL_SSLMODE
      postgresVersion: 1400
    secureJsonData:
      password: $GAPLESS_SQL_PASSWORD
