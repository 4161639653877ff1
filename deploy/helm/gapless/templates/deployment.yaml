{{- $mounted := include "gapless.mounted" . | fromYaml }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "gapless.name" . }}
  labels: {{- include "gapless.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- include "gapless.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gapless.labels" . | nindent 8 }}
      annotations:
        checksum/settings: {{ include (print .Template.BasePath "/settings.yaml") . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      # Their variables would begin with GAPLESS_, like the flags.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "gapless.selector" . | nindent 14 }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      containers:
        - name: cloud-ingest
          {{- $repository := .Values.image.repository }}
          {{- if not $repository }}
          {{- fail "set image.repository to where you have pushed the image" }}
          {{- end }}
          image: {{ printf "%s:%s" $repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          args: [serve]
          envFrom:
            - secretRef: {name: {{ include "gapless.name" . }}}
          {{- with .Values.database.existingSecret }}
          env:
            - name: GAPLESS_DATABASE
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: {{ quote $.Values.database.existingSecretKey }}}
          {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            {{- range $name, $port := include "gapless.doors" . | fromYaml }}
            - {name: {{ $name }}, containerPort: {{ $port }}}
            {{- end }}
          # It answers during a migration, and while the database is away: a restart would mend neither.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            {{- range $name, $_ := $mounted }}
            - {name: {{ $name }}, mountPath: /etc/gapless/{{ $name }}, readOnly: true}
            {{- end }}
            {{- range .Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- range $name, $secret := $mounted }}
        - {name: {{ $name }}, secret: {secretName: {{ quote $secret }}}}
        {{- end }}
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
