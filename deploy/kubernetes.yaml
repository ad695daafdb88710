# Replace IMAGE and BUCKET. The secrets hmirt-tls and hmirt-bucket must exist.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: hmirt
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 1000
      volumes: &keys
        - name: keys
          secret: {secretName: hmirt-tls, defaultMode: 288}  # 0440
      containers:
        - name: job
          image: &image IMAGE
          command: [python, /opt/hmirt/job.py, --cluster, "hmirt-scheduler:8786", --wait-for, "4"]
          args:
            - s3://BUCKET/results
            - enem
            - s3://BUCKET/microdados_enem_2023.zip
            - --fit
            - --require-convergence
          env: &env
            - {name: HMIRT_TLS, value: /keys}
            # The scheduler's pod may still be waiting for a node.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom: &bucket
            - secretRef: {name: hmirt-bucket}
          volumeMounts: &mounts
            - {name: keys, mountPath: /keys, readOnly: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *keys
          containers:
            - name: worker
              image: *image
              command: [sh, /opt/hmirt/node.sh, worker, "hmirt-scheduler:8786"]
              args: [--host, $(POD_IP), --nthreads, "16", --memory-limit, 8GiB]
              env: *env
              envFrom: *bucket
              volumeMounts: *mounts
              resources:
                requests: {cpu: "16", memory: 8Gi}
                limits: {memory: 8Gi}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *keys
          containers:
            - name: scheduler
              image: *image
              command: [sh, /opt/hmirt/node.sh, scheduler]
              args: [--host, $(POD_IP)]
              env: *env
              volumeMounts: *mounts
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: hmirt
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hmirt
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: hmirt}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: hmirt}
