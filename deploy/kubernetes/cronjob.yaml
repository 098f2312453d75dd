# Each night, fit the day before on the threads of one pod. It needs config.yaml.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dsub-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 7200
      # A fit that failed its checks (3) would fail them again.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {containerName: dsub, operator: In, values: [3]}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: dsub
              image: dsub:0.1.0
              command:
                - sh
                - -c
                - exec dsub run /job/job.toml --set "day=$(date -u -d yesterday +%F)" --log json
              envFrom:
                - secretRef: {name: dsub-s3}
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {cpu: "4", memory: 4Gi}
              volumeMounts:
                - {name: job, mountPath: /job}
          volumes:
            - name: job
              configMap: {name: dsub-job}
