ALTER TABLE "attachments" DROP CONSTRAINT "attachments_id_pk_3c358077", ADD PRIMARY KEY ("id");--> statement-breakpoint
ALTER TABLE "customers" DROP CONSTRAINT "customers_id_pk_be842088", ADD PRIMARY KEY ("id");--> statement-breakpoint
ALTER TABLE "projects" DROP CONSTRAINT "projects_id_pk_89ca819f", ADD PRIMARY KEY ("id");--> statement-breakpoint
ALTER TABLE "tasks" DROP CONSTRAINT "tasks_id_pk_1fd30d88", ADD PRIMARY KEY ("id");--> statement-breakpoint
ALTER TABLE "attachments" ADD CONSTRAINT "attachments_id_key_3c358077" UNIQUE("tenant_id","id");--> statement-breakpoint
ALTER TABLE "customers" ADD CONSTRAINT "customers_id_key_be842088" UNIQUE("tenant_id","id");--> statement-breakpoint
ALTER TABLE "tasks" ADD CONSTRAINT "tasks_id_key_1fd30d88" UNIQUE("tenant_id","id");
