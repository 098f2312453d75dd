# One run on a cluster that the Dask operator starts for it and then removes. It needs config.yaml.
# The pods talk without TLS: keep other pods from the scheduler with a NetworkPolicy.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dsub-fit
spec:
  job:
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: dsub:0.1.0
          # The operator sets DASK_SCHEDULER_ADDRESS in this pod and in the workers'.
          command:
            - sh
            - -c
            - exec dsub run /job/job.toml --set day=2026-01-31 --scheduler "$DASK_SCHEDULER_ADDRESS"
          envFrom:
            - secretRef: {name: dsub-s3}
          volumeMounts:
            - {name: job, mountPath: /job}
      volumes:
        - name: job
          configMap: {name: dsub-job}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: dsub:0.1.0
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4"]
              envFrom:
                - secretRef: {name: dsub-s3}
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {cpu: "4", memory: 4Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: dsub:0.1.0
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dsub-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
