apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "gapless.name" . }}
  labels: {{- include "gapless.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.maxUnavailable }}
  # While the database is away none is ready, and that must not hold up a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "gapless.selector" . | nindent 6 }}
