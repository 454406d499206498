# A cluster over TLS for the Dask Kubernetes operator. Set both images to your build of
# cluster/Dockerfile, and create the two secrets first: see docs/clusters.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ckt
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: scheduler
          image: registry.example.com/ckt-dask:latest
          args:
            - scheduler.sh
            - /tls
            - --host=0.0.0.0
            - --no-dashboard
            - --dashboard-address=0.0.0.0:8787
          env:
            # The probe and the operator need the HTTP port. It has no TLS, so it tells them
            # that the scheduler is up and nothing else. The operator can then add workers, and
            # remove them abruptly. To have it retire them first, or to use a DaskAutoscaler, add
            # 'distributed.http.scheduler.api', with which any pod that reaches the port can too.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: "['distributed.http.health']"
          ports:
            - name: tcp-comm
              containerPort: 8786
              protocol: TCP
            - name: http-dashboard
              containerPort: 8787
              protocol: TCP
          readinessProbe:
            httpGet:
              port: http-dashboard
              path: /health
            periodSeconds: 5
          resources:
            requests:
              cpu: "1"
              memory: 2Gi
          volumeMounts:
            - name: tls
              mountPath: /tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: ckt-scheduler-tls
            defaultMode: 288 # 0440
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: ckt
        dask.org/component: scheduler
      # The operator finds the ports by these names.
      ports:
        - name: tcp-comm
          protocol: TCP
          port: 8786
          targetPort: tcp-comm
        - name: http-dashboard
          protocol: TCP
          port: 8787
          targetPort: http-dashboard
  worker:
    replicas: 2
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: worker
          image: registry.example.com/ckt-dask:latest
          args:
            - worker.sh
            - /tls
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=2
            - --memory-limit=4GiB
          env:
            # The operator's own value would be a tcp:// address.
            - name: DASK_SCHEDULER_ADDRESS
              value: tls://ckt-scheduler:8786
          resources:
            requests:
              cpu: "2"
              memory: 4Gi
            limits:
              memory: 4Gi
          volumeMounts:
            - name: tls
              mountPath: /tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: ckt-worker-tls
            defaultMode: 288 # 0440
